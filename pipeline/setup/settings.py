"""Settings of `hrs setup` and `hrs check`."""

from typing import Annotated

from msgspec import Struct

from operators.settings import about

SYSTEM_FOLDER = "/etc/hrs"


class SetupSettings(Struct, frozen=True, kw_only=True):
    nginx_conf: Annotated[
        str | None, about("nginx's main configuration, to compare with the settings.")
    ] = None
