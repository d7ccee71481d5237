"""What we show to a Dask scheduler of the user's, and what to say when that is missing or refused."""

import re
import ssl
from dataclasses import dataclass
from typing import TYPE_CHECKING

from snfp.flows.config.loading import Tls
from snfp.flows.terminal import say
from snfp_core.errors import InputError

if TYPE_CHECKING:
    from distributed import Security


@dataclass(frozen=True, repr=False)
class Credentials:
    """Each is a file's path or, as Dask allows, the text of one. So they are never printed."""

    ca_file: str
    cert: str
    key: str | None


def from_config(tls: Tls | None) -> Credentials | None:
    if tls is None:
        return None
    return Credentials(str(tls.ca_file), str(tls.cert), str(tls.key) if tls.key else None)


def from_security(security: "Security | None") -> Credentials | None:
    given = security.get_tls_config_for_role("client") if security else {}
    if not (given.get("ca_file") and given.get("cert")):
        return None
    return Credentials(given["ca_file"], given["cert"], given["key"])


def security_for(address: str, credentials: Credentials | None) -> "Security":
    """Without credentials, Dask's own settings are followed."""
    from distributed import Security

    if credentials:
        security = Security(
            require_encryption=True,
            tls_ca_file=credentials.ca_file,
            tls_client_cert=credentials.cert,
            tls_client_key=credentials.key,
        )
    else:
        security = Security()
    scheme, _, place = address.rpartition("://")
    if scheme == "tls":
        _require_usable(address, security)
    elif scheme in ("tcp", ""):
        if security.require_encryption:
            raise InputError(
                f"--scheduler {address}: this address is not encrypted, though [tls] or Dask's settings ask for that. "
                f"Use tls://{place}."
            )
        say(f"Warning: {address} asks for no certificate, so whoever can reach it can run code there. Prefer tls://.")
    return security


def explain_refusal(address: str, error: BaseException) -> None:
    """Raise if a connection failed over certificates. Trying again would not help then."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ssl.SSLError) and re.search("CERTIFICATE|UNKNOWN_CA|DECRYPT_ERROR", str(cause.reason)):
            raise InputError(
                f"--scheduler {address}: the scheduler and snfp refuse each other's certificates ({cause.reason}). "
                "Give [tls] the authority that signed the scheduler's, and a certificate that it also signed."
            ) from None
        cause = cause.__cause__ or cause.__context__


def _require_usable(address: str, security: "Security") -> None:
    found = from_security(security)
    if found is None:
        raise InputError(
            f"--scheduler {address}: a tls:// address needs certificates. Name them in the config, as "
            '[tls] ca_file = "ca.pem", cert = "client.pem", key = "client.key", or in Dask\'s own TLS settings.'
        )
    for name, value in vars(found).items():
        if value and "\n" not in value:
            try:
                open(value, "rb").close()
            except OSError as error:
                raise InputError(f"[tls] {name}: {value}: {error.strerror}. Correct the path.") from None
    try:
        security.get_connection_args("client")
    except ssl.SSLError as error:
        raise InputError(
            f"[tls]: these certificates can't be loaded ({error.reason or 'not PEM'}). Each file must be in PEM "
            "format, and key must be the private key of cert."
        ) from None
