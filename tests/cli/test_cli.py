import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from distributed import LocalCluster

import causaljax as cj
from causaljax.cli import main
from causaljax.cli._arguments import METHODS, STUDY_METHODS
from tests.helpers import frame, quick_among

COLUMNS = ["âge", "race", "re74"]
CLEAN = cj.datasets.lalonde().rename(columns={"age": "âge"})[["treat", "re78", *COLUMNS]]
TEXT = CLEAN.to_csv(index=False)


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def command(capsys):
    def run(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def estimate(command):
    def run(path, *more, columns=COLUMNS):
        return command(
            "estimate",
            path,
            "--treatment",
            "treat",
            "--outcome",
            "re78",
            "--covariates",
            *columns,
            "--json",
            *more,
        )

    return run


def assert_gives(outcome, data=CLEAN):
    status, out, err = outcome
    assert status == 0, err
    found, expected = (
        json.loads(out),
        cj.estimate(data, "treat", "re78", cj.GLM(COLUMNS), missing="drop"),
    )
    assert [found["estimate"], found["se"], *found["ci"], found["n"]] == pytest.approx(
        [expected.estimate, expected.se, *expected.ci, expected.n]
    )


def assert_refused(outcome, message):
    status, out, err = outcome
    assert (status, out) == (2, "")
    assert message in err
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    "raw",
    [
        pytest.param(TEXT.encode(), id="clean"),
        pytest.param(TEXT.encode("utf-8-sig"), id="byte-order mark"),
        pytest.param(TEXT.replace(",", "\t").encode("utf-16"), id="utf-16 tabs"),
        pytest.param(TEXT.encode("utf-16-le"), id="utf-16 unmarked"),
        pytest.param(TEXT.replace("\n", "\r\n").encode("cp1252"), id="windows"),
        pytest.param(CLEAN.to_csv(index=False, sep=";", decimal=",").encode(), id="decimal commas"),
        pytest.param(f'"Job training, 1978\nsep=,\n\n{TEXT}'.encode(), id="title"),
        pytest.param(TEXT.replace("\n1,", "\n\n,,,,\n1,").encode(), id="empty rows"),
        pytest.param(TEXT.upper().encode(), id="capitals"),
        pytest.param(TEXT.replace(",", " , ").encode(), id="padding"),
        pytest.param(
            CLEAN.assign(re78=CLEAN.re78.map("{:,}".format)).to_csv().encode(), id="thousands"
        ),
    ],
)
def test_text_as_people_save_it(raw, estimate, tmp_path):
    (tmp_path / "data.csv").write_bytes(raw)
    assert_gives(estimate(tmp_path / "data.csv"))


@pytest.mark.parametrize("spelling", [".", "N/A", ""])
def test_missing_values_in_any_spelling(spelling, estimate, tmp_path):
    holed = CLEAN.assign(
        re74=CLEAN.re74.mask(CLEAN.index == 7), race=CLEAN.race.mask(CLEAN.index == 9)
    )
    holed.to_csv(tmp_path / "data.csv", na_rep=spelling)
    assert_refused(estimate(tmp_path / "data.csv"), "--missing drop")
    assert_gives(estimate(tmp_path / "data.csv", "--missing", "drop"), holed)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace(",37,", ",unknown,", 1), "numbers, but also 'unknown'"),
        (TEXT + "Source: LaLonde\n", "Line 616 has 1 fields"),
        (TEXT.replace("hispan", "his,pan", 1), "Line 3 has 6 fields"),
        (TEXT.replace("hispan", '"hispan', 1), "A quote opens on line 3"),
        (TEXT.replace("hispan", "Hispan", 1), "differ only in case"),
        (TEXT.replace("re74", "re_74"), "Did you mean 're_74'"),
        ("treat;re78;âge;race;re74\n1;1.234;3;a;4\n", "--decimal"),
        ("", "is empty"),
        ("PK\3\4\0\0\0" * 9, "not a text file"),
    ],
    ids=lambda value: value[-20:],
)
def test_an_ambiguous_file_is_refused(text, message, estimate, tmp_path):
    (tmp_path / "data.csv").write_text(text, encoding="utf-8")
    assert_refused(estimate(tmp_path / "data.csv"), message)


def test_other_formats(estimate, tmp_path):
    plain = CLEAN.rename(columns={"âge": "age"})
    plain.to_parquet(tmp_path / "d.parquet")
    plain.astype({"race": "category"}).to_stata(
        tmp_path / "d.dta", value_labels={"treat": {0: "None", 1: "Trained"}}
    )
    pyreadstat.write_xport(plain, tmp_path / "d.xpt", file_format_version=5)
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        pd.DataFrame({"Notes": ["see the next sheet"]}).to_excel(book, sheet_name="notes")
        plain.to_excel(book, sheet_name="data", startrow=3, startcol=1, index=False)
    for suffix in ("parquet", "dta", "xpt", "xlsx"):
        assert_gives(estimate(tmp_path / f"d.{suffix}", columns=["age + race + re74"]))
    (tmp_path / "d.sas7bdat").write_text("damaged")
    assert_refused(estimate(tmp_path / "d.sas7bdat"), "cannot be read as a .sas7bdat")


def test_a_missing_reader_says_how_to_install_it(estimate, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    (tmp_path / "d.xlsx").touch()
    assert_refused(estimate(tmp_path / "d.xlsx"), "pip install openpyxl")


@pytest.mark.extended
@pytest.mark.parametrize("method", quick_among(METHODS, "logistic", "cbps", "integrated"))
def test_every_method_is_reachable(method, command, tmp_path):
    frame().to_csv(tmp_path / "d.csv")
    name, options = METHODS[method]
    terms, arguments = list("abc"), ["--covariates", *"abc"]
    if method in ("integrated", "model_average"):
        terms, arguments = (
            [cj.GLM(["a", "c"]), cj.GLM(["b"])],
            ["--candidate", "a", "c", "--candidate", "b"],
        )
    if method == "bcart":
        options, arguments = (
            {"n_trees": 200, "shrinkage": 0.05},
            [*arguments, "--option", "n_trees=200", "--option", "shrinkage=0.05"],
        )
    _, out, _ = command(
        "estimate",
        tmp_path / "d.csv",
        "--treatment",
        "t",
        "--outcome",
        "y",
        "--method",
        method,
        "--variance",
        "fixed",
        *arguments,
    )
    assert (
        out.strip()
        == cj.estimate(
            frame(), "t", "y", getattr(cj, name)(terms, **options), variance="fixed"
        ).summary()
    )


def test_out_holds_weights_balance_and_plots(estimate, tmp_path):
    CLEAN.rename(columns={"âge": "=1+1"}).to_csv(tmp_path / "weights.csv")
    columns = ["=1+1", *COLUMNS[1:]]
    assert_refused(
        estimate(tmp_path / "weights.csv", "--out", tmp_path, columns=columns), "would overwrite"
    )
    out = tmp_path / "out"
    assert (
        estimate(tmp_path / "weights.csv", "--out", out, "--trim", "0.1", columns=columns)[0] == 0
    )
    assert {p.name for p in out.iterdir()} == {
        "result.csv",
        "weights.csv",
        "balance.csv",
        "balance.png",
        "overlap.png",
        "report.html",
        "table1.csv",
        "table2.csv",
        "rows_left_out.csv",
    }
    table1 = pd.read_csv(out / "table1.csv", index_col=0)
    assert table1.index[3] == "'=1+1"
    assert table1.iloc[:, -1].dtype == float  # so no negative number has an apostrophe
    assert pd.read_csv(out / "balance.csv").covariate[0] == "'=1+1"
    rows = pd.read_csv(out / "weights.csv")
    assert rows.row.tolist() == list(range(1, 615))
    assert (rows.weight == 0).equals(rows.removed.notna())


def test_a_repeated_flag_adds_covariates(estimate, tmp_path):
    CLEAN.to_csv(tmp_path / "d.csv")
    assert_gives(estimate(tmp_path / "d.csv", "--covariates", *COLUMNS[1:], columns=COLUMNS[:1]))
    assert_refused(estimate(tmp_path / "d.csv", columns=["race", "+", "re74"]), "in quotes")


def test_bad_arguments(command, estimate, tmp_path):
    assert_refused(estimate(tmp_path / "absent.csv"), "There is no file")
    assert_refused(command("simulate", "--methods", "cpbs"), "Did you mean 'cbps'")
    assert_refused(command("simulate", "--replicates", "0"), "replicates must be")
    assert tuple(cj.scenarios.orihara_methods()) == STUDY_METHODS


@pytest.mark.extended
@pytest.mark.slow
def test_simulate_puts_crossfit_beside_the_papers_methods(command):
    status, out, _ = command("simulate", "--methods", "crossfit", "--n", 1600, "--replicates", 10)
    ate = {line.split()[1]: line.split() for line in out.split("\n\n")[0].splitlines()[2:]}
    printed = set(STUDY_METHODS) - {"model_average"}  # the paper has no figure for it at this n
    assert (status, set(ate)) == (0, {*printed, "crossfit"})
    assert abs(float(ate["crossfit"][7])) < 0.15  # its bias


@pytest.mark.extended
@pytest.mark.slow
def test_simulate_runs_on_a_dask_scheduler(command):
    arguments = ["simulate", "--methods", "logistic", "--n", "200", "--replicates", "20"]
    options = {"n_workers": 1, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(processes=False, **options) as cluster:
        remote = command(*arguments, "--scheduler", cluster.scheduler_address)
        assert cluster.workers[0].state.executed_count > 0
    assert remote[:2] == command(*arguments)[:2]


@pytest.mark.extended
@pytest.mark.slow
def test_simulate_prints_the_papers_tables_and_caches_its_program(tmp_path):
    arguments = [
        "simulate",
        "--methods",
        "logistic",
        "--n",
        "800",
        "--replicates",
        "20",
        "--out",
        tmp_path / "study",
    ]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "true"}
    run = subprocess.run(
        [sys.executable, "-m", "causaljax", *arguments],
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    mean = pd.read_csv(tmp_path / "study" / "summary.csv")["mean"][0]
    for expected in (f"{mean:.3f}", "0.366 (0.247)", "Augmentation term", "stand-ins"):
        assert expected in run.stdout
    assert "20/20" in run.stderr
    assert "Compiling the data at n = 800" in run.stderr
    assert {p.name for p in (tmp_path / "study").glob("*.png")} == {
        "estimates.png",
        "performance.png",
        "scores.png",
    }
    assert list((tmp_path / "cache" / "causaljax").glob("*.program"))


@pytest.mark.slow
def test_every_option_of_an_analysis_is_a_flag(command, tmp_path):
    row = np.arange(300)
    data = frame().assign(y=row % 5, s=row % 3, p=row // 75, k=1 + row % 2, time=2 + row % 7)
    data.to_csv(tmp_path / "d.csv")
    options = {
        "strata": "s",
        "cluster": "p",
        "frequency": "k",
        "exposure": "time",
        "family": "poisson",
        "scale": "log_rate_ratio",
        "cap": 0.9,
        "variance": "jackknife",
    }
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    _, out, _ = command(
        "estimate",
        tmp_path / "d.csv",
        "--treatment",
        "t",
        "--outcome",
        "y",
        "--covariates",
        "a",
        "--ridge",
        0.1,
        *flags,
    )
    assert out.strip() == cj.estimate(data, "t", "y", cj.GLM(["a"], ridge=0.1), **options).summary()


@pytest.mark.extended
@pytest.mark.slow
@pytest.mark.parametrize("entries", ["*.program", "*-cache"])
def test_a_notebooks_backend_and_a_damaged_cache_do_no_harm(entries, tmp_path):
    frame().to_csv(tmp_path / "d.csv")
    words = "-m causaljax estimate d.csv --treatment t --outcome y --covariates a --out out"
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "true", "MPLBACKEND": "module://not_here.inline"}
    if entries == "*-cache":  # JAX's own
        settings["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "cache" / "causaljax")

    def run():
        done = subprocess.run(
            [sys.executable, *words.split()],
            cwd=tmp_path,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            check=True,
        )
        return done.stdout, done.stderr

    first = run()
    entry = max((tmp_path / "cache" / "causaljax").glob(entries), key=lambda p: p.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert run() == first
    assert entry.stat().st_size > 100
    assert (tmp_path / "out" / "balance.png").exists()


@pytest.mark.slow
@pytest.mark.extended
def test_the_command_offers_to_recompute_a_method_and_does(tmp_path, capsys):
    words = ["simulate", "--n", "300", "--replicates", "2", "--methods", "logistic"]
    words += ["--out", str(tmp_path)]
    assert main(words) == 0
    manifest = tmp_path / "study.json"
    manifest.write_text(manifest.read_text().replace("GLM(", "Older("))
    assert main(words) == 2
    assert "which --recompute logistic would replace" in capsys.readouterr().err
    assert main([*words, "--recompute", "logistic"]) == 0
    assert cj.load_study(tmp_path).complete
