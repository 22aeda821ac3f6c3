"""Running what a study lacks, and storing each part as it finishes."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from causaljax import _runtime
from causaljax._errors import current_record
from causaljax.replicates._parcel import Parcel
from causaljax.replicates._parts import Part
from causaljax.replicates._runner import Runner
from causaljax.simulation._dispatch import Dispatcher
from causaljax.simulation._folder import Manifest
from causaljax.simulation._layout import Layout, Span
from causaljax.simulation._plan import Plan
from causaljax.simulation._precision import next_counts, next_look, shortfalls, warn_if_short
from causaljax.simulation._resuming import Parts, Resuming, take_up
from causaljax.simulation._study import Study


def run_study(
    plan: Plan,
    replicates: int,
    precision: Mapping[str, float] | None,
    resuming: Resuming | None,
    executor: Any,
    options: dict[str, Any],
) -> Study:
    """`options` are those of a `Runner`. Without a folder there is no `resuming`."""
    layout, runners = plan.layout, _runners(plan, options)
    dispatcher = Dispatcher(Parcel(runners, plan.tried), layout, executor)
    # One replicate, to plot, is quick on the CPU, and only the workers may have a GPU.
    on_cpu = {each: replace(each, devices={}, announces=False) for each in set(runners)}
    with contextlib.ExitStack() as stack:
        stack.callback(dispatcher.close)
        store = _Store(layout, dispatcher, stack, options["announces"])
        if resuming is not None:
            store.take_up(resuming, inherits_count=precision is None)
        counts = [replicates if precision is None else next_look(0, replicates)] * len(runners)
        while True:
            store.fill(counts)
            study = Study(
                replicates=layout.table(store.parts, counts),
                _layout=layout,
                _requested=counts,
                _runners=[on_cpu[runner] for runner in runners],
                _warnings=current_record().warnings,
            )
            if precision is None:
                break
            needs = shortfalls(study.summary(), precision, len(counts))
            if (following := next_counts(counts, needs, replicates)) == counts:
                warn_if_short(list(map(layout.keys, range(len(counts)))), needs, replicates)
                break
            counts = following
        store.finish(study)
    return study


@dataclass
class _Store:
    """The parts of a study, which are kept in its folder too if it has one."""

    layout: Layout
    dispatcher: Dispatcher
    stack: contextlib.ExitStack
    announces: bool
    parts: Parts = field(default_factory=dict)
    _resuming: Resuming | None = None
    _manifest: Manifest | None = None
    _has_begun: bool = False

    def take_up(self, resuming: Resuming, inherits_count: bool) -> None:
        """With `inherits_count`, a new setting is to have as many replicates as the stored ones."""
        self.stack.enter_context(resuming.folder.locked())
        manifest, self.parts = take_up(resuming, self.layout, self.dispatcher)
        if not inherits_count:
            begun = {span.setting for span in self.parts}
            manifest = manifest.having(c * (k in begun) for k, c in enumerate(manifest.counts))
        self._resuming, self._manifest = resuming, manifest

    def fill(self, counts: list[int]) -> None:
        """Compute what is lacking of so many replicates in each setting."""
        if self._manifest is not None:
            self._manifest = self._manifest.having(map(max, self._manifest.counts, counts))
        spans = list(self.layout.gaps(list(self.parts), counts))
        total = sum(span.stop - span.first for span in spans)
        with (
            _runtime.progress_bar(total, "replicates", self.announces and total > 0) as bar,
            contextlib.closing(self.dispatcher.compute(spans)) as results,
        ):
            for k, (span, part) in enumerate(results):
                self._write(span, part, is_first=not k)
                self.parts[span] = part
                bar.update(span.stop - span.first)

    def _write(self, span: Span, part: Part, is_first: bool) -> None:
        if self._resuming is None or self._manifest is None:
            return
        if is_first:  # only now, so that a design that cannot run claims no folder
            self._resuming.folder.write_manifest(self._manifest)
        if not self._has_begun:
            self.stack.push(self._note_changes_if_stopped)
            self._has_begun = True
        self._resuming.folder.write_part(self._manifest, span, part)

    def _note_changes_if_stopped(self, error: Any, *_: Any) -> None:
        """After Ctrl-C, a counter that the run has advanced must not look like an edit."""
        if error is not None and self._resuming is not None and self._manifest is not None:
            manifest = self._resuming.with_later_changes(self._manifest)
            self._resuming.folder.write_last_manifest(manifest)

    def finish(self, study: Study) -> None:
        """The folder's tables are of all that it holds, even if a call asks for less."""
        if self._resuming is None or self._manifest is None:
            return
        folder = self._resuming.folder
        manifest = self._resuming.with_later_changes(self._manifest)._replace(recomputing=())
        folder.write_last_manifest(manifest)
        if study._requested != manifest.counts:
            if not folder.has_tables:
                return
            whole = manifest.layout.table(self.parts, manifest.counts)
            study = replace(study, replicates=whole, _requested=manifest.counts)
        self.parts.clear()
        folder.write_tables(study.replicates, study.summary())


def _runners(plan: Plan, options: dict[str, Any]) -> list[Runner]:
    """Return a runner for each setting. Those with one `Replicate` share it."""
    alike: dict[Any, list[dict[str, Any]]] = {}
    for replicate, setting in zip(plan.replicates, plan.layout.settings, strict=True):
        alike.setdefault(replicate, []).append(setting)
    runners = {
        replicate: Runner(
            replicate=replicate,
            seed=plan.layout.seed,
            sizes=tuple(setting["n"] for setting in own),
            parameters=tuple(replicate.scenario._split(own[0]["parameters"])[1]),
            **options,
        )
        for replicate, own in alike.items()
    }
    return [runners[replicate] for replicate in plan.replicates]
