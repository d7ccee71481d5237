"""Whether a subsample study makes single passes, refined estimates or both, and what it says of that."""

from dataclasses import dataclass

from snfp_core.estimation.diagnostics import single_pass_doubts
from snfp_core.estimation.pilot import Pilot
from snfp_core.notices import Notice, notice
from snfp_core.results import Results
from snfp_core.settings import Estimation


@dataclass(frozen=True)
class PassChoice:
    single: bool
    refined: bool
    notices: list[Notice]

    @property
    def kinds(self) -> list[bool]:
        """Whether each reported set of replications is refined."""
        return [False] * self.single + [True] * self.refined


def choose_passes(refine: bool | None, estimation: Estimation, pilot: Pilot, full: Results) -> PassChoice:
    """A replication's single pass is no better than the full sample's, whose faults the run has measured."""
    if estimation.zeros == "exponential" or estimation.optimal_instruments or "supply" in full:  # no single pass
        return PassChoice(single=False, refined=True, notices=[])
    diagnostics = full["diagnostics"]
    distance, projected = diagnostics["single_pass_distance"] or 0.0, diagnostics["projection_share"] or 0.0
    doubts = single_pass_doubts(pilot, list(full["parameters"]), distance, projected, full["method"]["refined"])
    if not doubts:
        return PassChoice(single=True, refined=bool(refine), notices=[])

    why = f"The full sample's single pass can't be trusted. {' '.join(doubts.values())}"
    if refine is None:
        cause = f"Each subsample was refined to its own GMM estimate, in place of a single pass. {why}"
        return PassChoice(single=False, refined=True, notices=[notice("subsamples_refined", cause)])
    code = "subsamples_held" if pilot.held.any() else "subsamples_astray"
    cause = f"The single-pass replications don't show how the estimate would vary. {why}"
    if refine:
        cause += " Read the refined replications."
    return PassChoice(single=True, refined=refine, notices=[notice(code, cause, ["refine_subsamples"] * refine)])
