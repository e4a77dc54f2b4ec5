"""Which species are left to fit, and the jobs that fit them."""

import math
from typing import Any

from jaxocc._version import __version__
from jaxocc.fitting.runner import DEFAULT_MINUTES
from jaxocc.schemes.folder import Folder
from jaxocc.schemes.scheme import Scheme, commonest_first
from jaxocc.schemes.species import seed_for
from jaxocc.schemes.task import Job, Outcome


class Batch:
    """`outcomes` holds, without their files, those of this run and the earlier ones that still serve."""

    def __init__(self, scheme: Scheme, folder: Folder) -> None:
        self.scheme, self.folder, fit = scheme, folder, scheme.config.fit
        self.minutes = fit["max_minutes"] or (math.inf if fit["draws"] else DEFAULT_MINUTES)
        self.wanted = commonest_first(scheme.species)
        earlier = {each.name: folder.read(each.name) for each in self.wanted}
        self.outcomes = {name: each for name, each in earlier.items() if each and self._serves(each.facts)}

    def _serves(self, facts: dict[str, Any]) -> bool:
        """A fit is left to do if it lacks a file that is now wanted, or ran out of time and now has more."""
        more_time = facts["out_of_time"] and self.minutes > facts["max_minutes"]
        return not more_time and set(self.scheme.config.keep) <= set(facts["files"])

    def jobs(self) -> list[Job]:
        """The scarcest first. They take longest, and at the end would leave the other workers idle."""
        config, folder = self.scheme.config, self.folder
        return [
            Job(
                name,
                config.model,
                config.fit | {"seed": seed_for(folder.seed, name)},
                self.scheme.notes(name),
                list(config.keep),
                str(folder.checkpoint(name)),
                __version__,
                config.kind,
                self.scheme.shared,
                config.regions,
                self.scheme.cells,
            )
            for name in (each.name for each in reversed(self.wanted))
            if name not in self.outcomes
        ]

    def record(self, species: str, outcome: Outcome) -> None:
        facts = outcome.facts | {"files": sorted(outcome.files), "max_minutes": self.minutes}
        self.folder.write(species, outcome._replace(facts=facts))
        self.outcomes[species] = Outcome(facts, outcome.arrays, {})
