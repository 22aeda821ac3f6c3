import base64
import pickle
from html.parser import HTMLParser

import jax
import pytest

import causaljax as cj
from benchmarks.design_coverage import SURVIVAL
from tests.helpers import frame

NASTY = '<script>alert("$x$")</script>&amp;'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


def written(result, tmp_path):
    result.report(tmp_path / "analysis.html")
    return Page(tmp_path / "analysis.html")


def test_the_page_stands_alone_and_has_every_warning(tmp_path):
    data = frame().rename(columns={"a": NASTY, "y": f"y{NASTY}"}).assign(copy=lambda d: d.b)
    data.loc[3, "c"] = None
    model = cj.GLM([NASTY, "b", "c", "copy"])
    with pytest.warns(cj.CausalWarning) as caught:
        result = cj.estimate(data, "t", f"y{NASTY}", model, missing="drop", estimand="ATT")
    page = written(pickle.loads(pickle.dumps(result)), tmp_path)
    assert len(caught) >= 2
    for expected in (
        *(str(warning.message) for warning in caught),
        f"\n{NASTY}\n",
        f"{result.estimate:.4g}",
        f"{data.dropna().query('t == 0').b.mean():.4g}",
        f"propensity={model!r},",
        "estimand='ATT',",
        f"jax {jax.__version__}",
    ):
        assert expected in page.text
    assert "script" not in page.tags
    assert len(page.sources) == 2
    for source in page.sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert "Dropped" not in written(cj.estimate(frame(), "t", "y", cj.GLM("a + b")), tmp_path).text


@pytest.mark.slow
@pytest.mark.extended
def test_every_kind_of_result_has_a_page(tmp_path):
    data = SURVIVAL.sample(400).assign(g=lambda d: d.index % 2, dose=lambda d: d.x / 5 + d.y)
    data["t"], model = data.t.map({0: "no", 1: NASTY}), cj.GLM("x")
    given = {"treated": NASTY}
    survival = cj.survival(data, "t", "y", "died", model)
    effect = cj.estimate(data, "t", "y", model, **given)
    results = {
        "fit_propensity": cj.fit_propensity(data, "t", model, **given),
        "compare": cj.compare(data, "t", "y", {NASTY: model}, **given),
        "arm_means": cj.arm_means(data, "t", "y", model).contrast(NASTY, "no"),
        "subgroups": cj.subgroups(data, "t", "y", model, by="g", **given),
        "marginal_model": cj.marginal_model(data, "t", "y", model),
        "dose_response": cj.dose_response(data, "dose", "died", model),
        "incremental": cj.incremental(data, "t", "y", model, **given),
        "survival": cj.pool([survival, survival]),
        "estimate": cj.pool([effect, effect]),
    }
    for function, result in results.items():
        page = written(result, tmp_path)
        assert f"cj.{function}(" in page.text
        assert ", after\n" in page.text
        assert page.sources
        assert "script" not in page.tags


@pytest.mark.slow
def test_estimates_side_by_side_have_a_page(tmp_path):
    data = frame().assign(g=lambda d: d.index % 2, h=lambda d: d.index % 3 // 2 * 2)
    data["y"] = (data.y > data.y.median()) & (data.h == 0)  # so one group has no ratio

    def analyse(rows):
        return cj.estimate(rows, "t", "y", cj.GLM("a + b"), scale="log_risk_ratio")

    with pytest.warns(cj.CausalWarning):
        groups = cj.by_group(data, ["g", "h"], analyse)
    for result in (groups, cj.collect({NASTY: analyse(data), "again": analyse(data)})):
        page = written(result, tmp_path)
        assert "Table 2" in page.text
        assert "cj.estimate(" in page.text
        assert len(page.sources) == 1
        assert "script" not in page.tags


def test_a_page_needs_a_place(tmp_path):
    result = cj.estimate(frame(), "t", "y", cj.GLM("a + b"))
    for path in (tmp_path, tmp_path / "absent" / "page.html"):
        with pytest.raises(cj.DataError, match="folder that exists"):
            result.report(path)
