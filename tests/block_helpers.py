"""Small studies whose confounder is in a text, an image or a code history."""

import numpy as np
import pandas as pd
from scipy.special import expit

TOPICS = [
    ["cough", "fever", "wheeze", "sputum"],
    ["fracture", "fall", "bruise", "sprain"],
    ["rash", "itch", "blister", "swelling"],
]
FILLER = ["patient", "reports", "since", "monday", "mild", "today"]
VOCABULARY = [*FILLER, *(word for topic in TOPICS for word in topic)]
BRIEF = {"defaults": {"steps": 20}}


def confounded(severity, rng):
    """A table in which ``severity`` drives the treatment and the outcome. The effect is 1."""
    treated = rng.random(len(severity)) < expit(1.2 * severity - 0.6)
    y = 2 * severity + treated + 0.3 * rng.normal(size=len(severity))
    return pd.DataFrame({"age": rng.normal(50, 9, len(y)).round(), "t": treated, "y": y})


def notes_table(n=400, seed=0):
    rng = np.random.default_rng(seed)
    topic = rng.integers(0, 3, n)
    notes = [" ".join([*rng.choice(FILLER, 2), *rng.choice(TOPICS[each], 4)]) for each in topic]
    return confounded(topic - 1.0, rng).assign(note=notes)


def spots(n=400, seed=0):
    """Images of 6 by 8, from 0 to 255, with a spot that is as bright as the case is severe."""
    rng = np.random.default_rng(seed)
    severity = rng.uniform(-1.5, 1.5, n)
    images = rng.integers(0, 30, (n, 6, 8))
    images[:, 2:4, 3:6] += (100 + 60 * severity).astype(int)[:, None, None]
    return confounded(severity, rng), images.astype(np.uint8)
