"""A user's own algorithms in `aggregate`, and what a round reports."""

import numpy as np
import pytest

from qotac_phy import Channel, InputError, Profile, Scheme, Stream, aggregate, open_link, simulate
from qotac_phy.federated.error import predicted_nmse_db
from qotac_phy.schemes.vote import Vote
from tests.federated.test_aggregate import MODELS, nmse_db, vectors
from tests.support import gaussian, rms


def gain(found, true):
    return found @ true / (true @ true)


@pytest.mark.slow
@MODELS
@pytest.mark.parametrize(
    ("choices", "common", "largest_weight"),
    [
        ({}, 0, 1),
        ({}, 2, 10),
        ({"scheme": "conventional"}, 2, 10),
        ({"precoding": "joint"}, 0, 10),
        ({"precoding": "joint"}, 2, 1),
        ({"precoding": "uniform_forcing"}, 2, 10),
        ({"combiner": "matched"}, 0, 1),
    ],
)
def test_unbiased_has_a_gain_of_one_at_0_db(model, choices, common, largest_weight):
    x = vectors(6, 40_000) + common * vectors(1, 40_000, seed=1)
    weights = np.geomspace(1, largest_weight, 6)
    true, options = np.average(x, 0, weights), {"weights": weights, "model": model, **choices}
    plain, unbiased = (
        aggregate(x, Channel(antennas=4, snr_db=0), unbiased=own, **options)
        for own in (False, True)
    )
    assert gain(plain.mean, true) < 0.95
    assert gain(unbiased.mean, true) == pytest.approx(1, abs=0.02)
    assert rms((unbiased.mean - true) / unbiased.std) == pytest.approx(1, abs=0.15)
    assert np.all((unbiased.low <= true) & (true <= unbiased.high))


@pytest.mark.slow
@MODELS
def test_a_precoder_knows_the_weights_and_the_sizes_of_the_updates(model):
    weights = np.geomspace(1, 30, 10)
    channel = Channel(matrices=gaussian(np.random.default_rng(0), 1, 2, 10))
    link = Profile(devices=10, f=Stream("weighted_mean", (-1, 1), weights=tuple(weights)))
    wanted = simulate(link, channel, bursts=4, precoder="joint").summary()["nmse_f_db"]
    x, options = vectors(10, 7680), {"model": model, "precoding": "joint"}
    assert aggregate(x, channel, weights=weights, **options).nmse_db < wanted + 1
    assert aggregate(x * weights[:, None], channel, **options).nmse_db < wanted + 1


@MODELS
def test_own_combiners_and_precoders_are_used(model):
    x, targets = vectors(3), []

    def twice_zero_forcing(H, noise_variance, c):
        return 2 * np.einsum("...kn,...k->...n", np.linalg.pinv(H).conj(), c)

    def full_power(H, noise_variance, c):
        targets.append(c)
        return np.ones(c.shape)

    found = aggregate(x, model=model, combiner=twice_zero_forcing)
    assert gain(found.mean, x.mean(axis=0)) == pytest.approx(2, abs=0.02)
    found = aggregate(x, model=model, precoder=full_power, weights=[1, 2, 4])
    assert np.allclose(targets, [0.25, 0.5, 1], rtol=0.05) and targets
    assert nmse_db(found.mean, np.average(x, 0, [1, 2, 4])) < -20


class MyVote(Vote):
    name = "my_vote"


@MODELS
@pytest.mark.parametrize("scheme", ["vote", MyVote()])
def test_a_vote_gives_the_majority_sign(model, scheme):
    signs = np.sign(vectors(1, 2000)[0])
    # The one large update must not outvote the others, and a zero must favour neither sign.
    updates = [
        {"w": size * signs, "sparse": np.eye(1, 2000)[0], "frozen": np.zeros(9)}
        for size in (1, 2, 1e-9, 1, 1, 1, -1000)
    ]
    found = aggregate(updates, Channel(antennas=16), scheme=scheme, model=model)
    assert set(found.mean["w"]) == {-1, 1}
    assert np.mean(found.mean["w"] == signs) > 0.99
    assert abs(found.mean["sparse"].mean()) < 0.1
    assert not found.mean["frozen"].any()
    assert np.allclose(found.low["w"], -1) and np.allclose(found.high["w"], 1)
    assert np.array_equal(found.apply(updates[0], step=0.5)["w"], signs + 0.5 * found.mean["w"])


class ZeroForcing(Scheme):
    name = "zero_forcing"

    def transmit(self, readings, device, rng):
        return readings["f"][:, None]

    def receive(self, received):
        s = np.linalg.pinv(received.H[:, 0]) @ received.y[:, 0, :, None]
        return {"f": s.real.sum(axis=(1, 2))}


@MODELS
def test_an_own_scheme_gives_the_mean(model):
    x = 1e3 * vectors(3, 2500)
    found = aggregate(x, Channel(snr_db=30), weights=[1, 2, 3], scheme=ZeroForcing(), model=model)
    true = np.average(x, 0, [1, 2, 3])
    assert nmse_db(found.mean, true) < -22
    assert found.scheme == "zero_forcing"
    assert np.isnan(found.std).all()
    assert np.all((found.low <= true) & (true <= found.high))


def test_link_keys_reach_the_profile():
    x, channel = vectors(3), Channel(echo_us=6, snr_db=30)
    assert aggregate(x, channel, link={"max_echo_us": 7}).nmse_db < -30
    assert aggregate(x, link={"values_per_burst": 100}, model="ideal").bursts == 20


@pytest.mark.parametrize(
    ("choices", "cause"),
    [
        ({"link": {"max_echo": 3}}, "max_echo_us"),
        ({"link": {"devices": 3}}, "aggregation sets it"),
        ({"link": [1]}, "mapping"),
        ({"link": {"spreading": 2}, "spreading": 2}, "twice"),
        ({"scheme": "vote", "unbiased": True}, "unbiased=True works only with the linear"),
        ({"scheme": "vote", "spreading": 2}, "takes no spreading"),
        ({"scheme": ZeroForcing}, "instance"),
        ({"scheme": "icc"}, "icc"),
        ({"combiner": "best"}, "combiner"),
    ],
)
def test_bad_choices_are_named(choices, cause):
    with pytest.raises(InputError, match=cause):
        aggregate(vectors(3), **choices)


@pytest.mark.parametrize("unbiased", [False, True])
def test_the_measured_and_the_predicted_nmse_are_right(unbiased):
    x = vectors(4, 20_000)
    found = aggregate(x, Channel(snr_db=0), model="ideal", unbiased=unbiased)
    true_db = nmse_db(found.mean, x.mean(axis=0))
    assert found.nmse_db == pytest.approx(true_db)
    assert predicted_nmse_db(found.mean, found.std, unbiased) == pytest.approx(true_db, abs=0.3)


def test_every_round_has_its_flags_but_each_warning_comes_once(caplog):
    channel = Channel(antennas=1)
    with open_link(channel, spreading=1) as link:
        rounds = [link.aggregate(vectors(4)) for _ in range(3)]
    rounds.append(aggregate(vectors(4), channel, spreading=1))
    assert all("weak" in [flag.code for flag in own.flags] for own in rounds)
    assert caplog.text.count("4 devices are more than") == caplog.text.count("flag weak") == 1
    assert aggregate(vectors(4)).flags == ()


@pytest.mark.slow
@MODELS
def test_a_large_round_uses_longer_bursts_and_is_as_accurate(model):
    x, options = vectors(2, 400 * 1920), {"over": Channel(antennas=4), "model": model}
    long = aggregate(x, **options)
    short = aggregate(x, link={"values_per_burst": 960}, **options)
    assert (long.bursts, short.bursts) == (100, 400)
    assert long.air_time_s < 0.9 * short.air_time_s
    assert long.nmse_db < short.nmse_db + 0.7
    assert np.all((long.low <= x.mean(axis=0)) & (x.mean(axis=0) <= long.high))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"doppler_hz": 5}, {"offset_hz": (0, 50)}, {"coherence_bursts": 2}]
)
def test_a_changing_channel_keeps_the_default_bursts(settings):
    assert aggregate(vectors(2, 200 * 1920), Channel(**settings), model="ideal").bursts == 200


def test_only_a_device_that_should_have_sent_raises_the_flag_silent():
    x, options = [*vectors(3), None], {"weights": [1, 1, 0, 1], "min_devices": 1}
    assert aggregate(x, **options).flags == ()
    flags = aggregate(x, Channel(silent_devices=[1]), **options).flags
    assert [flag.code for flag in flags] == ["silent"]
