"""Federated learning on scikit-learn's digits: python federated_averaging.py [PLOT]

Twenty clients with unequal shares of the classes train a small network, and a tenth of them is
absent in each round. An access point with two antennas averages their updates, over a simulated
channel. The digits are the UCI set of E. Alpaydin and C. Kaynak, which scikit-learn ships.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.special import softmax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import qotac_phy as qotac

Model = dict[str, NDArray[np.float64]]

CLIENTS, ABSENT, ROUNDS, HIDDEN, LOCAL_STEPS, LEARNING_RATE = 20, 2, 60, 24, 10, 0.5
CHANNEL = qotac.Channel(antennas=2, snr_db=20)
SCHEMES: dict[str, dict[str, Any]] = {
    "Q-OTAC": {"scheme": "qotac"},
    "conventional": {"scheme": "conventional"},
    "time division": {"scheme": "tdma"},
}

pixels, labels = load_digits(return_X_y=True)
train_x, test_x, train_y, test_y = train_test_split(pixels / 16, labels, random_state=0)


def split_data(clients: int) -> list[NDArray[np.intp]]:
    """Return each client's training examples. Each class is split by a Dirichlet distribution."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(clients, 0.5), 10)
    owners = np.array([rng.choice(clients, p=shares[label]) for label in train_y])
    return [np.flatnonzero(owners == client) for client in range(clients)]


def forward(model: Model, x: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
    hidden = np.tanh(x @ model["w1"] + model["b1"])
    return hidden, softmax(hidden @ model["w2"] + model["b2"], axis=1)


def local_update(model: Model, own: NDArray[np.intp]) -> Model:
    """Return the change of the model after a few steps of gradient descent on one client."""
    local, x = dict(model), train_x[own]
    for _ in range(LOCAL_STEPS):
        hidden, guess = forward(local, x)
        error = (guess - np.eye(10)[train_y[own]]) / len(x)
        back = error @ local["w2"].T * (1 - hidden**2)
        grads = {"w1": x.T @ back, "b1": back.sum(0), "w2": hidden.T @ error, "b2": error.sum(0)}
        local = {name: local[name] - LEARNING_RATE * grads[name] for name in local}
    return {name: local[name] - model[name] for name in model}


def train(
    aggregate: Callable[..., Any] | None,
    clients: int = CLIENTS,
    absent: int = ABSENT,
    rounds: int = ROUNDS,
) -> NDArray[np.float64]:
    """Return `[round, 2]`: the air time so far in seconds, and the test accuracy in percent.

    If `aggregate` is None, the updates are averaged without any error.
    """
    rng, shares, air_s, history = np.random.default_rng(1), split_data(clients), 0.0, []
    model = {"w1": rng.normal(0, 0.15, (64, HIDDEN)), "b1": np.zeros(HIDDEN)}
    model |= {"w2": rng.normal(0, 0.15, (HIDDEN, 10)), "b2": np.zeros(10)}
    sizes = [len(own) for own in shares]
    for _ in range(rounds):
        away = rng.choice(clients, absent, replace=False)
        updates = [None if k in away else local_update(model, own) for k, own in enumerate(shares)]
        if aggregate is None:
            there = [(size, update) for size, update in zip(sizes, updates, strict=True) if update]
            total = sum(size for size, _ in there)
            model = {
                name: x + sum(size * update[name] for size, update in there) / total
                for name, x in model.items()
            }
        else:
            result = aggregate(updates, weights=sizes, min_devices=clients // 2)
            model, air_s = result.apply(model), air_s + result.air_time_s
        history.append((air_s, 100 * np.mean(forward(model, test_x)[1].argmax(axis=1) == test_y)))
    return np.array(history)


if __name__ == "__main__":
    figure = Figure(figsize=(5.6, 3.8), layout="constrained")
    axes, best = figure.subplots(), train(None)[-1, 1]
    axes.axhline(best, color="0.8", linewidth=5, label="error-free, at the end")
    print(f"{'error-free':14} {best:5.1f} % right")
    for (name, choices), style in zip(SCHEMES.items(), ("o-", "s-", "^--"), strict=True):
        with qotac.open_link(CHANNEL, **choices) as link:
            history = train(link.aggregate)
        axes.plot(*history.T, style, markevery=10, markersize=5, label=name)
        print(f"{name:14} {history[-1, 1]:5.1f} % right, in {history[-1, 0]:.2f} s of air time")
    axes.set(xlabel="air time (s)", ylabel="test accuracy (%)", ylim=(80, 100))
    axes.set_title("Simulated: 20 clients, 2 antennas, 20 dB", fontsize=10)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "federated.png", dpi=150)
