import jax
import numpy as np
import pytest
import scipy.stats

from jbandit.numerics.streams import Stream, threefry

DRAWS = 40_000


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_random123_known_answers(key, counter, expected):
    words = [np.array([word], np.uint32) for word in key + counter]
    assert tuple(int(word[0]) for word in threefry(*words)) == expected
    assert tuple(int(word[0]) for word in jax.jit(Stream.words)(Stream(*words[:2]), *words[2:])) == expected


def sample(law, size, dtype):
    """`[size, 200, 200]`, over consecutive steps and consecutive seeds."""
    draw = jax.jit(lambda seeds, steps: getattr(Stream.of_seed(seeds, 0), law)(steps, size, dtype))
    with jax.enable_x64(dtype == np.float64):
        values = np.asarray(draw(np.arange(200)[None], np.arange(1, 201)[:, None]))
    assert values.dtype == dtype
    return values


def assert_uncorrelated(a, b):
    for power in (1, 2):
        assert abs(np.corrcoef(a.ravel() ** power, b.ravel() ** power)[0, 1]) < 4 / np.sqrt(a.size)


@pytest.mark.parametrize(
    ("law", "marginal"),
    # A coordinate of the sphere in three dimensions is uniform.
    [("uniform", scipy.stats.uniform(-1, 2)), ("normal", scipy.stats.norm()), ("sphere", scipy.stats.uniform(-1, 2))],
)
def test_laws(law, marginal):
    single, double = sample(law, 3, np.float32), sample(law, 3, np.float64)
    np.testing.assert_allclose(single, double, atol=2e-4)
    for coordinate in single:
        assert scipy.stats.kstest(coordinate.ravel(), marginal.cdf).pvalue > 1e-4
    assert_uncorrelated(single[:, 1:], single[:, :-1])
    assert_uncorrelated(single[:, :, 1:], single[:, :, :-1])
    if law == "sphere":
        np.testing.assert_allclose((double**2).sum(0), 1, rtol=1e-14)
    else:
        for i, j in ((0, 1), (0, 2), (1, 2)):
            assert_uncorrelated(single[i], single[j])


def test_the_sphere_in_one_dimension_is_a_fair_sign():
    signs = sample("sphere", 1, np.float32)
    assert set(signs.ravel()) == {-1, 1} and abs(signs.mean()) < 4 / np.sqrt(DRAWS)


def test_purposes_children_and_steps_give_unrelated_streams():
    def draws(seeds):
        stream = Stream.of_seed(seeds, 0)
        family = [stream, Stream.of_seed(seeds, 1), stream.child(0), stream.child(1), stream.at(0), stream.at(1)]
        return [Stream.of_key(member.key()).words(1)[0] for member in family]

    correlations = np.corrcoef(jax.jit(draws)(np.arange(DRAWS)))
    assert np.abs(correlations - np.eye(6)).max() < 4 / np.sqrt(DRAWS)
