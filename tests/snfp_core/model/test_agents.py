"""Tables of agents."""

import pytest

from snfp import InputError
from tests.snfp_core import panel
from tests.snfp_core.support import run


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda a: a[a.store != 4], "store 4 has no agents"),
        (lambda a: a.assign(weights=1.0), "don't sum to 1"),
        (lambda a: a.assign(income=a.income.mask(a.store == 2)), "store 2 has a missing value"),
        (lambda a: a.assign(nodes0=0.1), "no column 'nodes1'"),
    ],
)
def test_bad_agents_are_explained(damage, message):
    data, agents = panel.simulate()
    with pytest.raises(InputError, match=message):
        run(data, agents=damage(agents), agents_by="store", demographics="income")


@pytest.mark.parametrize(("factor", "message"), [(0.01, "less than its inside share"), (1000, "sum to over 10")])
def test_importance_weights_must_be_able_to_give_the_shares(factor, message):
    data, agents = panel.simulate()
    agents = agents.assign(weights=agents.weights * factor)
    with pytest.raises(InputError, match=message):
        run(data, agents=agents, agents_by="store", demographics="income", importance_sampling=True)
