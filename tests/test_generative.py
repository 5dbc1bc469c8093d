"""The manual's sampler of whole proteins draws from the joint law of their frames."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from test_docs import code_of

from support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def page():
    text = (ROOT / "docs" / "generative.md").read_text()
    section = text.split("## Sampling whole proteins")[1].split("\n## ")[0]
    names = {"print": lambda *_: None}
    exec("import jax, jax.numpy as jnp, spherejax as sj" + code_of(section), names)
    return names


def squared_misses(page, q, x):
    """By conformation, protein and residue: the squared angle, and the squared displacement."""
    q, data_q = np.broadcast_arrays(np.array(q), np.array(page["data_q"])[:, None])
    found, wanted = (Rotation.from_quat(a.reshape(-1, 4)) for a in (q, data_q))
    angles = (wanted.inv() * found).magnitude().reshape(q.shape[:-1])
    return angles**2, ((np.array(x) - np.array(page["data_x"])[:, None]) ** 2).sum(-1)


def is_near_share(hits, share):
    return abs(hits.mean() - share) < 4 * np.sqrt(share * (1 - share) / hits.size)


def has_the_joint_law(page, q, x):
    is_helical = sum(squared_misses(page, q, x)).argmin(0) == 0
    return is_near_share(is_helical.all(1), 0.7) and (is_helical == is_helical[:, :1]).all()


def test_whole_proteins_have_the_shares_and_the_spread_of_the_data(page):
    assert has_the_joint_law(page, page["q"], page["x"])
    misses = np.array(squared_misses(page, page["q"], page["x"]))
    nearest = misses.sum((0, 3)).argmin(0)
    spread = misses[:, nearest, np.arange(len(nearest))].mean((1, 2)) / (3 * page["levels"][-1])
    # Euler steps widen a Gaussian by the ratio of two levels. Each miss is a χ² of 3 degrees.
    ratio, error = page["levels"][0] / page["levels"][1], np.sqrt(2 / 3 / misses[0, 0].size)
    assert (abs(spread / ratio - 1) < 4 * error).all()


def test_a_network_that_sees_one_residue_at_a_time_fails(page):
    """It has the exact score of each residue's own law, so only the coupling is missing."""

    def blind(q, x, tau):
        data = page["data_q"][:, :, None], page["data_x"][:, :, None]
        each = jax.vmap(page["network"], (0, 0, None, 1, 1))(q[:, None], x[:, None], tau, *data)
        return [score[:, 0] for score in each]

    q, x = page["generate"](jax.random.key(4), blind, page["q"].shape[:-1], page["levels"])
    assert not has_the_joint_law(page, q, x)
    is_helical = sum(squared_misses(page, q, x)).argmin(0) == 0
    assert is_near_share(is_helical, 0.7) and is_near_share(is_helical.all(1), 0.7**6)
