"""Federated learning with PyTorch: python federated_cnn.py [PLOT]

Ten clients train a small convolutional network with BatchNorm. Their data are not IID, because each
has most of its examples from a few classes. An access point with two antennas receives their
updates over a simulated channel at 10 dB. The digits are the UCI set of E. Alpaydin and C. Kaynak,
which scikit-learn ships.
"""

import sys
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import qotac_phy as qotac

Model = dict[str, Any]

CLIENTS, ROUNDS, SEEDS, LOCAL_STEPS, BATCH = 10, 25, 3, 2, 32
LEARNING_RATE, VOTE_STEP = 0.2, 0.02
CHANNEL = qotac.Channel(antennas=2, snr_db=10)
SCHEMES = {"Q-OTAC": "qotac", "TDMA": "tdma", "majority vote": "vote"}

pixels, labels = load_digits(return_X_y=True)
images = (pixels / 16).astype(np.float32).reshape(-1, 1, 8, 8)
train_x, test_x, train_y, test_y = map(
    torch.as_tensor, train_test_split(images, labels, random_state=0)
)


def new_network() -> Any:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8, momentum=0.3), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, 2, 1, bias=False), nn.BatchNorm2d(16, momentum=0.3), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(16 * 4 * 4, 10)),
    )


def split_data(rng: np.random.Generator) -> list[NDArray[np.intp]]:
    """Return each client's training examples. Each class is split by a Dirichlet distribution."""
    shares = rng.dirichlet(np.full(CLIENTS, 0.5), 10)
    owners = np.array([rng.choice(CLIENTS, p=shares[label]) for label in train_y.tolist()])
    return [np.flatnonzero(owners == client) for client in range(CLIENTS)]


def local_update(net: Any, model: Model, batches: NDArray[np.intp]) -> Model:
    """Return the change of the model after one step of SGD on each batch of a client."""
    net.load_state_dict(model)
    net.train()
    for batch in batches:
        net.zero_grad()
        nn.functional.cross_entropy(net(train_x[batch]), train_y[batch]).backward()
        for parameter in net.parameters():
            parameter.data -= LEARNING_RATE * parameter.grad
    return {name: x - model[name] for name, x in net.state_dict().items()}


def train(scheme: str | None, seed: int, rounds: int = ROUNDS) -> NDArray[np.float64]:
    """Return `[round, 2]`: the air time so far in seconds, and the test accuracy in percent.

    If `scheme` is None, the updates are averaged exactly.
    """
    torch.manual_seed(seed)
    rng, net, air_s, history = np.random.default_rng(seed), new_network(), 0.0, []
    model = {name: x.clone() for name, x in net.state_dict().items()}
    shares = split_data(rng)
    weights = [len(own) / len(train_y) for own in shares]
    parameters, statistics = dict(net.named_parameters()), dict(net.named_buffers())
    with (
        qotac.open_link(CHANNEL, model="ideal", scheme=scheme, seed=seed) as link,
        qotac.open_link(CHANNEL, model="ideal", seed=seed + SEEDS) as qotac_link,
    ):
        for _ in range(rounds):
            updates = [
                local_update(net, model, rng.choice(x, (LOCAL_STEPS, BATCH))) for x in shares
            ]
            if scheme is None:
                pairs = list(zip(weights, updates, strict=True))
                model = {key: x + sum(w * own[key] for w, own in pairs) for key, x in model.items()}
            elif scheme == "vote":
                # This is signSGD. The statistics of BatchNorm need a mean, so they use Q-OTAC.
                signs = link.aggregate([{key: own[key] for key in parameters} for own in updates])
                means = qotac_link.aggregate([{key: x[key] for key in statistics} for x in updates])
                model = means.apply(signs.apply(model, step=VOTE_STEP))
                air_s += signs.air_time_s + means.air_time_s
            else:
                result = link.aggregate(updates, weights=weights)
                model, air_s = result.apply(model), air_s + result.air_time_s
            net.load_state_dict(model)
            with torch.no_grad():
                right = net.eval()(test_x).argmax(dim=1) == test_y
            history.append((air_s, 100 * right.float().mean().item()))
    return np.array(history)


if __name__ == "__main__":
    torch.set_num_threads(1)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, air_ms = figure.subplots(), np.zeros(0)
    # Exact averaging has no air time of its own. It comes after Q-OTAC, and takes Q-OTAC's.
    for name, scheme in [*SCHEMES.items(), ("exact averaging, at Q-OTAC's air time", None)]:
        air_s, accuracy = np.array([train(scheme, seed) for seed in range(SEEDS)]).T
        air_ms = air_ms if air_ms.size else 1e3 * air_s.mean(axis=1)
        x = 1e3 * air_s.mean(axis=1) if scheme else air_ms
        (line,) = axes.plot(x, accuracy.mean(axis=1), "-" if scheme else "k--", label=name)
        if scheme:
            low, high = accuracy.min(axis=1), accuracy.max(axis=1)
            axes.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        print(f"{name}: {accuracy[-1].round(1)} % right after {x[-1]:.0f} ms")
    axes.set(xlabel="air time (ms)", ylabel="test accuracy (%)", xlim=0, ylim=(50, 100))
    axes.set_title(f"Simulated: {CLIENTS} clients, 2 antennas, 10 dB, {SEEDS} seeds", fontsize=10)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "federated_cnn.png", dpi=150)
