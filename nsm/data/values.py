"""Reading a column as a treatment, an outcome or ids, and refusing one that cannot be."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from types import MappingProxyType

import numpy as np
import pandas as pd
import pyarrow as pa

from nsm.data.row_numbers import rows_named
from nsm.errors import NsmError, counted, listing
from nsm.tables import check_stray_words, is_missing_text
from nsm.tables.columns import as_text, read_as_in_a_file
from nsm.tables.labels import NON_ANSWER, affirmative
from nsm.tables.words import looks_numeric

#: The code behind each of a column's labels, where its file had both.
ValueLabels = Mapping[str, float]
NO_LABELS: ValueLabels = MappingProxyType({})
# Pairs of (control, treated) labels that need no explanation.
_OBVIOUS_LABELS = (
    ("0", "1"),
    ("false", "true"),
    ("no", "yes"),
    ("n", "y"),
    ("control", "treated"),
    ("control", "treatment"),
    ("untreated", "treated"),
)
_CENSORED = ("0", "censored", "censor", "none", "no", "no event", "alive", "event-free")


def is_text(values: pd.Series) -> bool:
    return values.dtype.kind in "OSU"


def missing_mask(values: pd.Series) -> np.ndarray:
    """True where a value is absent, or is text that says so. Shape (n,)."""
    missing = values.isna().to_numpy()
    if is_text(values):
        try:
            codes, labels = pd.factorize(values)
        except TypeError:
            raise NsmError(
                f"Column '{values.name}' holds lists that are not numbers. Exclude it, or give "
                "codes as a long table with nsm.Codes."
            ) from None
        said = np.asarray(
            is_missing_text(pd.Series([str(label) for label in labels], dtype=object))
        )
        missing = missing | np.append(said, True)[codes]
    return missing


def refuse_missing(values: pd.Series, name: Hashable, role: str) -> None:
    missing = missing_mask(values)
    if missing.any():
        raise NsmError(
            f"{role.capitalize()} column '{name}' has {counted(missing.sum(), 'missing value')} "
            f"({rows_named(missing)}). Fill them in, or drop those rows; nsm match does so "
            "with --drop-missing (drop_missing=True)."
        )


def plain_label(value: object) -> str:
    """One spelling for 1, 1.0 and ' 1', and for Yes and YES."""
    text = str(value).strip().casefold()
    try:
        number = float(text)
    except ValueError:
        return text
    return str(int(number)) if number.is_integer() else text


def _obvious_positive(labels: set[str]) -> str | None:
    return next((pair[1] for pair in _OBVIOUS_LABELS if labels <= set(pair)), None)


def _labelled(values: pd.Series) -> tuple[np.ndarray, list[str], dict[str, object]]:
    """Each row's code, each code's label, and each label as the user spelt it."""
    codes, distinct = pd.factorize(values)
    labels = [plain_label(value) for value in distinct]
    return codes, labels, dict(zip(labels, distinct, strict=True))


def _level_meant(
    level: object, spelling: dict[str, object], value_labels: ValueLabels
) -> str | None:
    """Which of a column's values ``level`` is: itself, or its label or code in the file."""
    wanted = plain_label(level)
    pairs = [(plain_label(label), plain_label(code)) for label, code in value_labels.items()]
    others = [b if a == wanted else a for a, b in pairs if wanted in (a, b)]
    return next((each for each in (wanted, *others) if each in spelling), None)


def _positive(spelling: dict[str, object], value_labels: ValueLabels) -> str | None:
    """The value that means treated or yes, if that is plain."""
    if (obvious := _obvious_positive(set(spelling))) is not None:
        return obvious
    return affirmative(spelling) if spelling.keys() <= set(map(plain_label, value_labels)) else None


def shown_value(value: object, value_labels: ValueLabels) -> str:
    """A value in the user's own words."""
    by_code = (
        {} if isinstance(value, str) else {code: label for label, code in value_labels.items()}
    )
    return by_code.get(value, as_text(value)).strip()  # type: ignore[call-overload]


def treatment_indicator(
    values: pd.Series,
    name: Hashable,
    treated_level: object = None,
    value_labels: ValueLabels = NO_LABELS,
) -> np.ndarray:
    """True for treated rows. Shape (n,)."""
    refuse_missing(values, name, "treatment")
    codes, labels, spelling = _labelled(values)
    if len(spelling) != 2:
        sizes = pd.Series(np.bincount(codes), index=labels).groupby(level=0).sum()
        sizes = sizes.sort_values(ascending=False)
        shown = ", ".join(
            f"'{spelling[label]}' ({counted(size, 'row')})" for label, size in sizes[:5].items()
        )
        fix = "Check the column's name."
        if len(sizes) > 2:
            usual = spelling[sizes.index[0]]
            fix = (
                "Drop or recode the other rows, or compare several arms with --reference "
                f"'{usual}' (nsm.match_arms(..., reference='{usual}'))."
            )
        raise NsmError(
            f"Treatment column '{name}' has {counted(len(sizes), 'value')}: {shown}"
            f"{', ...' if len(sizes) > 5 else ''}. Matching needs two, a treated group and a "
            f"control group. {fix}"
        )
    first, second = (shown_value(spelling[label], value_labels) for label in sorted(spelling))
    if treated_level is None:
        treated = _positive(spelling, value_labels)
        if treated is None:
            raise NsmError(
                f"Treatment column '{name}' holds '{first}' and '{second}'. Say which is treated, "
                f"for example with --treated-level '{second}' (treated_level='{second}')."
            )
    else:
        treated = _level_meant(treated_level, spelling, value_labels)
        if treated is None:
            raise NsmError(
                f"The treated level '{treated_level}' is not in column '{name}', which holds "
                f"'{first}' and '{second}'. Name one of those."
            )
    return np.array([label == treated for label in labels])[codes]


def outcome_values(
    values: pd.Series,
    name: Hashable,
    event_level: object = None,
    value_labels: ValueLabels = NO_LABELS,
) -> np.ndarray:
    """The outcome as float64 (n,), with the event, a yes or a true as 1 and the other as 0."""
    refuse_missing(values, name, "outcome")
    if values.dtype.kind in "mMc":
        raise NsmError(f"Outcome column '{name}' holds {values.dtype} values. Make it a number.")
    if event_level is None and not is_text(values):
        numbers = values.to_numpy(dtype=np.float64, copy=True)
        refuse_infinite(numbers, name)
        return numbers
    codes, labels, spelling = _labelled(values)
    event = _positive(spelling, value_labels)
    if event_level is not None:
        event = _level_meant(event_level, spelling, value_labels)
        if event is None or len(spelling) > 2:
            shown = listing(shown_value(value, value_labels) for value in spelling.values())
            raise NsmError(
                f"The event level '{event_level}' must be one of two values in column '{name}', "
                f"which holds {shown}. Name one of those, or recode the column."
            )
    if event is not None:
        return np.array([float(label == event) for label in labels])[codes]
    texts = [str(spelling[label]).strip() for label in labels]
    numbers = written_numbers(texts, name, value_labels)
    if numbers is None:
        if len(spelling) == 2:
            raise NsmError(
                f"Outcome column '{name}' holds words: {listing(spelling.values())}. Say which is "
                f"the event, as in --event-level '{texts[0]}' (event_level='{texts[0]}')."
            )
        check_stray_words(values, name)
        words = ~looks_numeric(pa.array(texts))[codes]
        raise NsmError(
            f"Outcome column '{name}' holds words: {listing(values[words].unique(), 3)} "
            f"({rows_named(words)}). Recode them as numbers, such as 1 for an event, else 0. Write "
            "a negative number with a leading minus sign."
        )
    refuse_infinite(numbers[codes], name)
    return numbers[codes]


def event_status(
    values: pd.Series, name: Hashable, event_level: object, value_labels: ValueLabels
) -> np.ndarray:
    """At the end of follow-up, (n,): 0 if censored, 1 for the event and 2 for a competing one."""
    codes, labels, spelling = _labelled(values)
    shown = listing(shown_value(value, value_labels) for value in spelling.values())
    event = _positive(spelling, value_labels)
    if event_level is not None:
        event = _level_meant(event_level, spelling, value_labels)
    if event is None:
        raise NsmError(
            f"With a follow-up, column '{name}' must say how it ended, and it holds {shown}. Name "
            "one of those as the event with --event-level (event_level=). For a count, give "
            "--exposure (exposure=) in place of the time."
        )
    others = [label for label in spelling if label != event]
    if len(others) > 1:
        meant = (_level_meant(word, spelling, value_labels) for word in _CENSORED)
        others = [label for label in meant if label in others]
        if not others:
            raise NsmError(
                f"Column '{name}' holds {shown}, and none plainly means censored. Write censoring "
                "as 0 or 'censored'; the other values are then competing events."
            )
    return np.array([1 if label == event else 2 * (label not in others) for label in labels])[codes]


def written_numbers(
    texts: list[str], name: Hashable, value_labels: ValueLabels = NO_LABELS
) -> np.ndarray | None:
    """The numbers that distinct texts spell, or else their codes in the file, or else None."""
    with suppress(ValueError):
        return np.array([float(text) for text in texts])
    if looks_numeric(pa.array(texts, pa.string())).all():
        typed = read_as_in_a_file(texts, name)
        if pa.types.is_integer(typed.type) or pa.types.is_floating(typed.type):
            return typed.to_numpy(zero_copy_only=False).astype(np.float64)
    if not value_labels.keys() >= set(texts):
        return None
    for text in filter(NON_ANSWER.search, texts):
        raise NsmError(
            f"Column '{name}' cannot be used as a number, since one of its labels is '{text}'. "
            f'Read the file with --missing "{text}" (missing=).'
        )
    return np.array([value_labels[text] for text in texts])


def refuse_infinite(numbers: np.ndarray, name: Hashable) -> None:
    infinite = np.isinf(numbers)
    if infinite.any():
        raise NsmError(
            f"Column '{name}' has {counted(infinite.sum(), 'infinite value')} "
            f"({rows_named(infinite)}). Replace them with finite numbers."
        )


def check_ids(values: pd.Series, name: Hashable) -> None:
    """Refuse ids that are absent or repeated."""
    absent = values.isna().to_numpy()
    if absent.any():
        raise NsmError(
            f"Id column '{name}' is empty in {counted(absent.sum(), 'row')} "
            f"({rows_named(absent)}). Give every row an id, or do not name an id column."
        )
    if not values.is_unique:
        raise NsmError(
            f"Id column '{name}' repeats {listing(values[values.duplicated()].unique())}. "
            "Each row must be one unit: keep one row for each id, or name that column with "
            "--cluster (cluster=) in place of the id."
        )
