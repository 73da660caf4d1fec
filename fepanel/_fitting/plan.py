"""The one driver of multiple estimation: a formula's steps on each sample of a split, taken through some stages."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from fepanel._fitting.split import Samples
from fepanel._formula import Formula, parse_models
from fepanel._results import Result, made_lean
from fepanel._results.refit.call import FULL_SAMPLE
from fepanel._results.result import marked
from fepanel._support import Array, caveat, listing
from fepanel.errors import ConvergenceError, DataError, DataWarning, EstimationError, FepanelError


class FormulaStep(NamedTuple):
    """One model of a formula, and the text that fits it alone."""

    text: str
    formula: Formula


class Job(NamedTuple):
    """One model in one sample."""

    text: str
    formula: Formula
    sample: str | None
    rows: Array | None


class Fits(NamedTuple):
    """The results of one call, each after its own formula. `@estimator` gives them their calls."""

    pairs: list[tuple[str, Result]]
    several: bool


def parsed_steps(text: str) -> tuple[list[FormulaStep], bool]:
    """Write out the models of a formula, and say whether it asks for a sequence. One model stays as it was typed."""
    models, several = parse_models(text)
    return [FormulaStep(str(model) if several else text, model) for model in models], several


class Plan:
    """The jobs of one call, each with its value so far. Between two stages, jobs may share work."""

    def __init__(self, steps: Sequence[tuple[str, Any]], several: bool, samples: Samples) -> None:
        self.jobs = [Job(*step, *sample) for sample in samples for step in steps]
        self.values: list[Any] = [None] * len(self.jobs)
        self._several = several or samples[0][0] is not None
        self._failures: dict[str, dict[str, FepanelError]] = {}

    def each(self, stage: Callable[[Job, Any], Any]) -> None:
        """Take every job's value through a stage. One that its sample's rows defeat is left out, unless all are."""
        pairs, self.jobs, self.values = zip(self.jobs, self.values, strict=True), [], []
        for job, value in pairs:
            try:
                self.values.append(stage(job, value))
                self.jobs.append(job)
            except FepanelError as error:
                if job.sample is None:
                    raise
                is_due_to_rows = isinstance(error, DataError | EstimationError) and not isinstance(
                    error, ConvergenceError
                )
                if job.sample == FULL_SAMPLE or not is_due_to_rows:
                    raise _in_sample(job.sample, error) from None
                self._failures.setdefault(job.text, {})[job.sample] = error.with_traceback(None)
        for text, errors in self._failures.items():
            if all(job.text != text for job in self.jobs):
                raise _in_sample(*next(iter(errors.items())))

    def results(self, lean: bool = False) -> Any:
        """Give the values, which are results by now, each with its sample and a note of the samples left out."""
        notes = [
            caveat(
                f"{text} could not be fitted, and is left out, for {listing(errors, 12)}.",
                DataWarning,
                str(_in_sample(*next(iter(errors.items())))),
            )
            for text, errors in self._failures.items()
        ]
        results = [marked(result, job.sample, notes) for job, result in zip(self.jobs, self.values, strict=True)]
        texts = [job.text for job in self.jobs]
        return Fits(list(zip(texts, map(made_lean, results) if lean else results, strict=True)), self._several)


def _in_sample(label: str, error: FepanelError) -> FepanelError:
    return type(error)(f"In the sample {label}: {error}")
