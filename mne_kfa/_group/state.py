"""Everything that a group consists of."""

from typing import NamedTuple

from .covariates import People
from .formula import INTERCEPT, GroupDesign, mean_design
from .study import Study


class GroupState(NamedTuple):
    """The subjects' estimates, the model between subjects, and the notes on those inputs."""

    study: Study
    design: GroupDesign
    people: People
    notes: list[str]

    def without_covariates(self) -> "GroupState":
        """Return the group whose one term is the mean of all subjects."""
        if self.design.terms == [INTERCEPT]:
            return self
        return self._replace(design=mean_design(self.study.n_subjects))
