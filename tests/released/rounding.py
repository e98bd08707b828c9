"""How far a result may move, either way, and still be the same."""

import numpy as np

# A share of each value, and a share of the largest, which is all that a value near zero can keep.
TOLERANCES = {
    "double": (1e-8, 1e-12),
    "single": (1e-4, 1e-6),
    "curved": (1e-5, 1e-7),  # finufft is asked for 1e-7
    "curved single": (5e-3, 1e-4),  # and for 1e-3
    "mocks": (2e-5, 3e-6),  # those of a transfer are drawn in single precision
    "curved mocks": (2e-2, 4e-3),  # and so placed on a curved sky to only 1e-3
    "solved": (1e-6, 1e-8),  # conjugate gradients stop a step sooner or later
    "fitted": (1e-3, 1e-5),  # and so does a minimiser
    "tabulated": (1e-4, 0),  # colossus interpolates
    "sampled": (3e-2, 0),  # one Poisson draw that rounds the other way changes all that follow
}
# A solver's steps and last residual, and a repair that may be none, have no last digits to keep.
_SLACK = {"iterations": 5, "residual": 1e-6, "repair": 1e-6}


def differences(actual, expected, roundings):
    """Return what is wrong with each expected item. A result may have gained others."""
    tolerance = np.max([TOLERANCES[name] for name in roundings], axis=0)
    faults = {
        item: _fault(actual[item], values, _allowed(item, expected, actual, *tolerance))
        if item in actual
        else "is missing"
        for item, values in expected.items()
    }
    return {item: fault for item, fault in faults.items() if fault}


def _allowed(item, expected, actual, share, floor):
    """Return how far each value may move. Only a map's voxels are judged by the largest."""
    values, name = expected[item], item.split(":")[-1]
    if values.dtype.kind != "f":
        return _SLACK.get(name, 0)
    if "@" in item or (f"{item}@is_coordinate" in expected and name != "error"):
        share, floor = TOLERANCES["double"]
    if values.dtype == np.float32:
        share, floor = np.maximum((share, floor), TOLERANCES["single"])
    size = np.where(np.isfinite(values), abs(values), 0)
    if str(actual.get(f"{item}@dims", "")).endswith(("z y x", "dec ra")):
        return share * size.max(initial=0)
    if name in ("cross_error", "auto_error"):  # the scatter of shares that are near 1
        return share * size + floor
    if name == "p_value":  # far in the tail, it is the exponential of what is rounded
        share = share * (1 - np.log(size.clip(1e-300)))
    return share * size + floor * size.max(initial=0) + _SLACK.get(name, 0)


def _fault(actual, expected, allowed):
    if expected.dtype.kind == "U":
        return "" if np.array_equal(actual, expected) else f"is {actual}, not {expected}"
    if (actual.dtype, actual.shape) != (expected.dtype, expected.shape):
        return f"is {actual.dtype}{actual.shape}, not {expected.dtype}{expected.shape}"
    actual, expected = actual.astype(float), expected.astype(float)
    wrong = ~np.isclose(actual, expected, rtol=0, atol=allowed, equal_nan=True)
    if not wrong.any():
        return ""
    with np.errstate(invalid="ignore"):
        worst = np.where(wrong, abs(actual - expected), -1).argmax()
    return (
        f"differs in {wrong.sum()} of {wrong.size} values, "
        f"at worst {actual.flat[worst]:.10g} for {expected.flat[worst]:.10g}"
    )
