"""From a table to an experiment: learn from the rows, assemble them, compute Y*."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

from numpy.typing import ArrayLike

from pacate._backends.blocks import Blocks
from pacate._backends.shared_scans import together
from pacate._data.arms import find_arms
from pacate._data.attrition import measure_attrition
from pacate._data.controls import ControlForm, balance_formula, raw_columns, raw_frame
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._data.keywords import Spec
from pacate._data.labels import MOST_SEGMENTS, Combinations, refuse_respelt
from pacate._data.layout import Layout
from pacate._data.margins import warn_if_margin_is_unseen
from pacate._data.rows import Assembler
from pacate._data.selection import (
    report_undefined,
    row_needs,
    select_rows,
    select_strata,
)
from pacate._formula.design import MAX_COEFFICIENTS, Design
from pacate._formula.expression import Expression
from pacate._formula.matrix import Matrix
from pacate._formula.parsing import Formula, is_rowwise, learn_design
from pacate._formula.raw_design import learn_raw_design
from pacate._formula.transforms import freeze
from pacate._frames.source import FrameSource, Needs, Source
from pacate._frames.table import Table, describe
from pacate._outcomes.cross_fitting import transform_in_any_order, transform_outcome
from pacate._outcomes.mean_covariance import Sampling
from pacate._outcomes.sample_stats import SampleStats, sample_stats
from pacate._outcomes.transformed import OutcomeSettings
from pacate._typing import Label
from pacate._util import listing
from pacate.exceptions import DataError, NotApplicableError


class Learned(NamedTuple):
    """What must be known of all the rows before any of them can be read."""

    source: Source
    arms: tuple[Label, ...]
    outcome: Expression
    design: Design | Matrix
    controls: Design | Matrix | None
    strata: Combinations | None
    incomplete_strata: int  # dropped
    segments: Combinations | None


@dataclass(frozen=True)
class Reader:
    """Reads a trial whose treatment is an arm. A subclass reads another kind."""

    keyword: ClassVar[str] = "treatment"  # under which the caller gives that column
    assembler: ClassVar[type[Assembler]] = Assembler

    table: Table
    outcome: Expression
    right: Formula | Design | Matrix
    spec: Spec
    layout: Layout
    form: ControlForm
    subset: ArrayLike | None
    arms: tuple[Label, ...] | None  # if a fit has settled them
    fitting: bool  # false for a holdout
    by: Sequence[str] = ()  # columns whose segments the rows should carry

    def read(self) -> Experiment:
        learned = self._learn()
        info, blocks = self._assemble(learned)
        return self._transform(learned, info, blocks)

    def _learn(self) -> Learned:
        """Choose the rows to use, and learn their arms, strata, levels and knots."""
        source = self._open_source()
        needs = self._needs(source)
        lazy = not self.table.in_memory
        labelled = dict.fromkeys(self.layout.groups, "groups")
        labelled |= dict.fromkeys(self.layout.strata, "strata")
        select: list[Callable[[], Any]] = [
            partial(select_rows, source, needs, self.spec["missing"]),
            partial(self._learn_arms, source),
            partial(refuse_respelt, source, labelled),
        ]
        learn_terms: list[Callable[[], Any]] = [
            partial(self._learn_outcome, source),
            partial(self._learn_design, source),
            partial(self._learn_controls, source),
        ]
        strata = None
        incomplete = 0
        if self.layout.strata:
            # Strata can drop rows, so the terms must wait for them.
            _, arms, _ = together(select, lazy)
            strata, incomplete = self._learn_strata(source, needs, arms)
            outcome, design, controls = together(learn_terms, lazy)
        else:  # on Dask, all of these then share their scans
            _, arms, _, outcome, design, controls = together(select + learn_terms, lazy)
        if strata is not None and not self.fitting and not lazy:
            strata = strata.in_order()  # so that folds owe nothing to the rows' order
        if self.layout.takeup is not None and len(arms) > 2:
            raise NotApplicableError(
                "takeup is not supported with several treated arms."
            )
        if self.fitting and not _design_of(design).coded:
            _refuse_too_many_coefficients(len(_design_of(design).names), len(arms) - 1)
        segments = None
        if self.by:
            segments = Combinations.learn(source, self.by, MOST_SEGMENTS + 1)
        return Learned(
            source, arms, outcome, design, controls, strata, incomplete, segments
        )

    def _assemble(self, learned: Learned) -> tuple[ExperimentInfo, Blocks]:
        """Turn the rows into checked numbers, and describe them."""
        source = learned.source
        layout = self.layout
        spec = self.spec
        assemble = self.assembler(
            layout=layout,
            arms=learned.arms,
            outcome=learned.outcome,
            design=learned.design,
            controls=learned.controls,
            keep_control_gaps=self.form.keep_gaps,
            strata=learned.strata,
            segments=learned.segments,
        )
        sides = [side for side in (learned.design, learned.controls) if side]
        width = sum(len(_design_of(side).names) for side in sides)
        blocks = source.blocks(assemble, width, learned.strata is not None)
        sample = self._count(blocks, learned.arms)
        undefined = source.undefined + source.complete - sample.table_rows
        report_undefined(undefined, spec["missing"])
        design = _design_of(learned.design)
        if self.fitting:
            _refuse_degenerate(sample, design, learned.outcome)
            warn_if_margin_is_unseen(blocks, layout.margin, design)
        if spec.for_trees:  # one class serves one treated arm and several
            spec = replace(spec, multi_arm=len(learned.arms) > 2)
        info = ExperimentInfo(
            outcome=learned.outcome,
            outcome_name=learned.outcome.text.lstrip("\0"),
            treatment_name=layout.treatment.lstrip("\0"),
            arms=learned.arms,
            design=design,
            spec=layout.carry_over(spec),
            outcome_settings=self._outcome_settings(learned),
            supplied_baseline=layout.baseline is not None,
            sampling=Sampling(n_cluster_dims=len(layout.groups)),
            total=source.total,
            sample=sample,
            table_rows=sample.table_rows,
            incomplete_strata=learned.incomplete_strata,
            attrition=measure_attrition(source, layout, self._arms_to_compare(learned)),
        )
        return info, blocks

    def _transform(
        self, learned: Learned, info: ExperimentInfo, blocks: Blocks
    ) -> Experiment:
        """Fit any nuisance models, and compute Y*."""
        table = self.table
        settings = info.outcome_settings
        transform = transform_outcome
        if settings.cross_fitted and table.in_memory and not self.fitting:
            transform = transform_in_any_order
        transformed = transform(
            blocks,
            info.sample,
            settings,
            info.arms,
            raw_frame(table, settings),
        )
        if table.in_memory:
            return Experiment.of(info, blocks, transformed, table)
        again = replace(
            self,
            outcome=learned.outcome,
            right=learned.design,
            arms=learned.arms,
            fitting=False,
        )
        return replace(
            Experiment.of(info, blocks, transformed, None),
            reread=lambda by: replace(again, by=by).read(),
            segments=learned.segments,
        )

    def _open_source(self) -> Source:
        table = self.table
        layout = self.layout
        names = [*self.outcome.columns, *self.right.columns, *layout.columns]
        names += layout.controls.columns if layout.controls else []
        names = [table.require(name, "The model") for name in [*names, *self.by]]
        source: Source
        if table.in_memory:
            source = FrameSource(table, names, self.subset)
        else:
            from pacate._frames.dask_table import DaskSource

            source = DaskSource(table, names, self.subset)
        if layout.outcome_settings.propensity_model is not None:
            source.need_memory("propensity_model")
        if layout.outcome_settings.outcome_model not in (None, "linear", "additive"):
            source.need_memory('An outcome_model other than "linear" or "additive"')
        return source

    def _needs(self, source: Source) -> Needs:
        """Return what a row must have a value of."""
        columns = list(self.layout.columns)
        terms = [(self.outcome, self.fitting)]  # each with whether it is to be learned
        for side, keep_gaps in [
            (self.right, self.spec.for_trees),
            (self.layout.controls, self.form.keep_gaps),
        ]:
            if keep_gaps:
                continue
            if isinstance(side, Matrix):
                columns += side.columns
            elif isinstance(side, Formula):
                terms += [(term, True) for term in side.expressions.values()]
            elif isinstance(side, Design):
                terms += [(f.expression, False) for f in side.factors.values()]
        return row_needs(source, columns, terms, self.layout.counts)

    def _learn_arms(self, source: Source) -> tuple[Label, ...]:
        return self.arms or find_arms(
            source, self.layout.treatment, self.spec["control"], self.spec.multi_arm
        )

    def _learn_strata(
        self, source: Source, needs: Needs, arms: tuple[Label, ...]
    ) -> tuple[Combinations, int]:
        drop = self.spec["incomplete_strata"] == "drop"
        return select_strata(source, needs, self.layout, arms, drop)

    def _learn_outcome(self, source: Source) -> Expression:
        outcome = freeze(self.outcome, source) if self.fitting else self.outcome
        if self.table.in_memory or outcome.bare:
            return outcome
        if not all(source.map(lambda rows: is_rowwise(outcome, rows, outcome(rows)))):
            source.need_memory(
                f"The outcome {outcome.text}, which depends on other rows,"
            )
        return outcome

    def _learn_design(self, source: Source) -> Design | Matrix:
        if not isinstance(self.right, Formula):
            return self.right
        if self.spec.raw_columns:
            return learn_raw_design(self.right, source)
        return learn_design(self.right, source, self.spec.for_trees)

    def _learn_controls(self, source: Source) -> Design | Matrix | None:
        controls = self.layout.controls
        if not isinstance(controls, Formula):
            return controls
        if self.form.raw and self.form.coded:
            controls = balance_formula(controls, self.table)
        elif self.spec.raw_columns and self.form.coded:
            return learn_raw_design(controls, source)
        return learn_design(controls, source, self.form.coded)

    def _arms_to_compare(self, learned: Learned) -> tuple[Label, ...] | None:
        return learned.arms

    def _count(self, blocks: Blocks, arms: tuple[Label, ...]) -> SampleStats:
        return sample_stats(blocks, arms)

    def _outcome_settings(self, learned: Learned) -> OutcomeSettings:
        """Add to the settings what the nuisance models must know of their inputs."""
        settings = self.layout.outcome_settings
        given = self.layout.controls
        if self.form.raw:
            named = given if isinstance(given, Formula) else _design_of(learned.design)
            settings = replace(settings, raw_controls=raw_columns(named))
        inputs = learned.controls or learned.design
        return replace(
            settings,
            control_names=_design_of(inputs).names,
            control_columns=_design_of(inputs).sources,
            coded_controls=_design_of(inputs).coded_levels,
            controls_as_frame=isinstance(inputs, Matrix) and inputs.as_frame,
        )


def _refuse_too_many_coefficients(columns: int, arms: int) -> None:
    if columns * arms > MAX_COEFFICIENTS:
        raise DataError(
            f"{arms} treated arms and {columns:,} columns make {columns * arms:,} "
            f"coefficients, over the limit of {MAX_COEFFICIENTS:,}. Use fewer terms, "
            "or fit fewer arms at a time."
        )


def _design_of(builder: Design | Matrix) -> Design:
    return builder.design if isinstance(builder, Matrix) else builder


def _refuse_degenerate(
    sample: SampleStats, design: Design, outcome: Expression
) -> None:
    if sample.outcome.low[0] == sample.outcome.high[0]:
        raise DataError(
            f"{describe(outcome.text, 'The outcome')} is {sample.outcome.low[0]:g} in "
            "every row used, so there is no effect to estimate. Check the column and "
            "subset."
        )
    if copies := [
        n
        for n, unlike in zip(design.names, sample.unlike_arm, strict=True)
        if not unlike
    ]:
        raise DataError(
            f"The design's column {listing(copies)} equals the treatment. Remove it: "
            "the terms say what the effect varies with, and the intercept is the "
            "effect."
        )
