"""Every scheme, by its name and by its number on the wire."""

from onebit_torch.schemes.base import Scheme
from onebit_torch.schemes.calibration import Calibration
from onebit_torch.schemes.plain import Plain
from onebit_torch.schemes.rotated import Lattice, Rotated
from onebit_torch.schemes.rotated_columns import RotatedColumns
from onebit_torch.schemes.rotated_rows import RotatedRows
from onebit_torch.schemes.subtractive import Subtractive
from onebit_torch.schemes.user import OwnScheme, UserScheme

_SCHEMES = (
    Plain(),
    Subtractive(),
    Rotated(),
    Lattice(),
    RotatedColumns(),
)
BY_NAME: dict[str, Scheme] = {scheme.name: scheme for scheme in _SCHEMES}
BY_NUMBER: dict[int, Scheme] = {scheme.number: scheme for scheme in _SCHEMES}


def find(scheme: str | OwnScheme, calibration: Calibration | None = None) -> Scheme:
    """Return the scheme that a `Quantizer`'s arguments stand for."""
    if calibration is not None or scheme == RotatedRows.name:
        if not isinstance(calibration, Calibration):
            raise ValueError("calibration must be what Calibration.fit or Calibration.load gave.")
        if scheme not in (Subtractive.name, RotatedRows.name):  # a scheme left out is subtractive
            raise ValueError("A calibration chooses its own scheme. Leave scheme out.")
        return RotatedRows(calibration)
    if isinstance(scheme, str) and scheme in BY_NAME:
        return BY_NAME[scheme]
    if not isinstance(scheme, OwnScheme):
        raise ValueError(
            f"scheme must be one of {tuple(BY_NAME)}, or an object with name, encode and decode; "
            f"got {scheme!r}."
        )
    # A built-in scheme's name is allowed: on the wire, a user's scheme has a number of its own.
    if not 0 < len(scheme.name.encode()) < 256:
        raise ValueError("Give your scheme a name of 1 to 255 bytes.")
    return UserScheme(scheme)
