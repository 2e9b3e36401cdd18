"""Which options go with which method."""

from .._published.settings import KFASettings
from .._recording.channels import COMMON, Names
from .._recording.checks import check_type


def check_method_options(
    method: str, short: Names, aux: Names, settings: KFASettings | None
) -> None:
    """Refuse an option that ``method`` would ignore."""
    check_type("settings", settings, (KFASettings, type(None)), "KFASettings or None")
    if settings is not None and method != "kfa":
        raise ValueError(f'settings is only for method="kfa", not {method!r}. Leave it out.')
    if method != "joint" and (aux is not None or (isinstance(short, str) and short == COMMON)):
        raise ValueError(
            f'aux and short="{COMMON}" are only for method="joint", not {method!r}. Leave them out.'
        )
