"""Federated averaging on scikit-learn's digits, through the whole simulated waveform chain.

Eight devices each train a softmax classifier on their own share, and the air averages their
updates. The digits are the UCI set of E. Alpaydin and C. Kaynak, which scikit-learn ships.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import qotac_phy as qotac

Floats = NDArray[np.float64]

DEVICES, ROUNDS, LOCAL_STEPS, LEARNING_RATE = 8, 30, 10, 1.0
CHANNEL = qotac.Channel(antennas=8, snr_db=20)

digits = load_digits()
pixels = np.column_stack([digits.data / 16, np.ones(len(digits.data))])
train_x, test_x, train_y, test_y = train_test_split(pixels, digits.target, random_state=0)
shares = np.array_split(np.arange(len(train_x)), DEVICES)


def local_update(model: Floats, x: Floats, labels: NDArray[np.int64]) -> Floats:
    """How far a few steps of gradient descent on one device's share move the model."""
    local = model.copy()
    for _ in range(LOCAL_STEPS):
        error = softmax(x @ local, axis=1) - np.eye(10)[labels]
        local -= LEARNING_RATE * x.T @ error / len(x)
    return local - model


def train(scheme: str | None) -> tuple[float, int]:
    """Test accuracy in percent, and the data symbols used. No scheme is error-free averaging."""
    model, symbols = np.zeros((pixels.shape[1], 10)), 0
    for number in range(ROUNDS):
        updates = np.array([local_update(model, train_x[own], train_y[own]) for own in shares])
        if scheme is None:
            model += updates.mean(axis=0)
        else:
            air = qotac.aggregate(updates, CHANNEL, scheme=scheme, seed=number)
            model += air.mean
            symbols += air.data_symbols
    return 100 * float(np.mean((test_x @ model).argmax(axis=1) == test_y)), symbols


if __name__ == "__main__":
    for scheme in (None, "qotac", "conventional"):
        accuracy, symbols = train(scheme)
        print(f"{scheme or 'error-free':12} {accuracy:5.1f} % right, {symbols or '-'} data symbols")
