"""What every model does with its input."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, NamedTuple, Self, Unpack

from numpy.typing import ArrayLike

from pacate._base.call import keyword_texts
from pacate._checks.dotted import refuse_dotted_outcomes
from pacate._checks.inspection import Inspection
from pacate._checks.result import Check, Checks, failures, issue
from pacate._data.experiment import Experiment, ExperimentInfo
from pacate._data.keywords import ExperimentKeywords, Spec, expand_keywords
from pacate._data.reader import Reader
from pacate._data.reading import capture_scope, read_arrays, read_formula
from pacate._frames import columns as col
from pacate._inference.first_stage import FirstStage
from pacate._inference.overlap import Overlap
from pacate._typing import Data, EvalEnv, Frame, Keywords, Scope
from pacate._util import check_sigma, progress_bar
from pacate.distributions import Threshold, Uniform, _resolve
from pacate.exceptions import NotApplicableError


class ModelKeywords(ExperimentKeywords, total=False):
    """The keywords of every model: the experiment's, and the objective's."""

    distribution: Annotated[str | Threshold, "logistic"]
    sigma: Annotated[float | str, "cv"]


class FormulaCall(NamedTuple):
    """What ``from_formula`` gives the constructor in place of arrays.

    It goes through the constructor so that a subclass's ``__init__`` still runs.
    """

    formula: str
    data: Frame
    scope: Scope


class BaseModel:
    """An experiment, to which a subclass fits effects."""

    _reader: type[Reader] = Reader
    _inspection: type[Inspection] = Inspection
    _multi_arm = False
    _for_trees = False
    _takes_takeup = False
    _experiment: Experiment | None  # None once the rows have been removed
    _info: ExperimentInfo
    _first_stage: FirstStage | None = None
    _draw_checks: Sequence[Check] = ()  # those that warn as soon as the rows are read
    _keywords: Sequence[str] = ("...",)  # as text, for a report
    formula: str | None

    def __repr__(self) -> str:
        if "_info" not in vars(self):  # as a debugger sees it, if reading failed
            return object.__repr__(self)
        return f"<{type(self).__name__}: {self._describe()}>"

    def _describe(self) -> str:
        info = self._info
        formula = (
            self.formula or f"{info.outcome_name} on {len(info.design.names)} column(s)"
        )
        formula = textwrap.shorten(formula, 80, placeholder=" ...")
        return f"{formula}, arms={list(info.arms)}, nobs={info.nobs}"

    def _spec(self, keywords: Mapping[str, object]) -> Spec:
        return Spec.of(keywords, self._multi_arm, self._for_trees)

    def _read(
        self,
        endog: ArrayLike | None,
        exog: Data | None,
        call: FormulaCall | None,
        subset: ArrayLike | None,
        keywords: Mapping[str, object],
        check: bool = True,
    ) -> Experiment:
        spec = self._spec(keywords)
        if spec["takeup"] is not None and not self._takes_takeup:
            raise NotApplicableError(
                f"takeup is not supported by {type(self).__name__}. Use "
                "ProfitAlignedCATE, or subtract the cost paid from the outcome and fit "
                "the offer's effect with cost=0."
            )
        with progress_bar(None, "Reading the trial"):
            if call is None:
                experiment = read_arrays(endog, exog, spec, subset, self._reader)
            else:
                experiment = read_formula(
                    call.formula, call.data, spec, call.scope, subset, self._reader
                )
            if experiment.info.dotted:
                refuse_dotted_outcomes(experiment, self._inspection.draw(experiment))
        self._keywords = keyword_texts({**keywords, "subset": subset})
        self.formula = None if call is None else call.formula
        self._experiment = experiment
        self._info = experiment.info
        if check:
            self._warn_of(self._inspection.check_draw(experiment))
        return experiment

    def _warn_of(self, draw_checks: Sequence[Check]) -> None:
        self._draw_checks = draw_checks
        issue(failures(self._draw_checks))

    def _inspect(self) -> Inspection:
        return self._inspection(self._experiment_for("checks"), self._first_stage)

    def checks(self) -> Checks:
        """Check the trial for the usual faults, without fitting.

        Returns
        -------
        Checks
            With a ``table`` of them, and whether all ``passed``.
        """
        if not self._draw_checks:  # in a pickle of an earlier release
            self._draw_checks = self._inspection.check_draw(
                self._experiment_for("checks")
            )
        return Checks([*self._draw_checks, *self._inspect().checks()])

    @classmethod
    @expand_keywords(ModelKeywords, missing="drop")
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        eval_env: EvalEnv = 0,
        **keywords: Unpack[ModelKeywords],
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            ``"outcome ~ what the effect varies with"``, in patsy's language. The
            treatment does not appear in it.
        data : DataFrame
            From pandas, polars or Dask; or a dict of columns.
        subset : array, optional
            A boolean mask, or index labels, of the rows to use.
        eval_env : int or mapping
            Where the formula's other names are looked up: that many frames above
            the caller, a mapping, or -1 for nowhere.
        **keywords
            Those of the class. ``treatment`` is required.

        Returns
        -------
        model
        """
        call = FormulaCall(formula, data, capture_scope(eval_env))
        return cls._from_call(call, subset, keywords)

    @classmethod
    def _from_call(
        cls, call: FormulaCall, subset: ArrayLike | None, keywords: Mapping[str, object]
    ) -> Self:
        construct: Callable[..., Self] = cls
        keywords = {"missing": "drop", **keywords}
        return construct(None, None, subset=subset, _formula=call, **keywords)

    def _with(self, **changes: object) -> Self:
        """Return a model that shares this one's rows."""
        model = object.__new__(type(self))
        model.__dict__.update(vars(self), **changes)
        return model

    def _experiment_for(self, feature: str) -> Experiment:
        """Return the experiment, or explain why the feature cannot have it."""
        if self._experiment is None:
            raise NotApplicableError(
                f"{feature} needs the fitted rows, which remove_data dropped. Fit "
                "again, or pass data where the method takes it."
            )
        return self._experiment

    def overlap(self) -> Overlap:
        """Report the range of the propensities and the balance of the controls.

        Returns
        -------
        Overlap
        """
        return Overlap(self._experiment_for("overlap"))


def resolve_threshold(keywords: Keywords) -> tuple[Threshold, float | str]:
    """Return the checked distribution and sigma. The uniform is an infinite sigma."""
    threshold = _resolve(keywords["distribution"])
    sigma = check_sigma(keywords["sigma"])
    return threshold, math.inf if type(threshold) is Uniform else sigma


def refuse_dask_formula(call: FormulaCall | None, model: str) -> None:
    if call is not None and col.is_dask(call.data):
        raise NotApplicableError(
            f"{model} is not supported with Dask. Fit it to a sample that fits in "
            "memory; predict can then take the Dask DataFrame."
        )
