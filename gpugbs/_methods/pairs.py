"""The method `pairs`: grow an ideal state's pattern two photons at a time."""

from functools import lru_cache

from gpugbs._methods.few_inputs.cheapest import Cheapest
from gpugbs._methods.options import Options
from gpugbs._methods.total_first.group import Group
from gpugbs._methods.total_first.ideal import IdealGroup, IdealMethod
from gpugbs._states.mixture import Mixture
from gpugbs._states.state import State
from gpugbs._tasks import ops
from gpugbs._tasks.program import SAFE_PAIRS, Program, Step, sampling


@lru_cache(maxsize=1024)
def pair_growth(photons: int, modes: int) -> Program:
    pairs = photons // 2
    steps = [Step(ops.START, 0, 0)]
    for h in range(pairs):
        u, last = 2 * h, h == pairs - 1
        steps += [Step(ops.ADD, u, h), Step(ops.TABULATE, u, h, ops.REUSE)]
        steps += [Step(ops.SWEEP, u, h, ops.FRESH if last else ops.KEEP)]
        steps += [Step(ops.DRAW, u + 1, h, confirms=h > SAFE_PAIRS)]
        if not last:
            steps += [Step(ops.CLOSE, u, h, ops.REUSE)]
    return sampling(steps, pairs, False, modes, modes, modes * modes)


class PairsGroup(IdealGroup):
    def task(self, total: int) -> Program:
        return pair_growth(total + total % 2, len(self.modes))


class Pairs(IdealMethod):
    name = "pairs"

    @staticmethod
    def group(mixture: Mixture, index: int) -> Group:
        return Cheapest(PairsGroup(mixture, index), mixture, index)

    @classmethod
    def is_automatic(cls, state: State, options: Options) -> bool:
        return True
