"""Errors, sorted by what the caller does next."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
from pyarrow import flight


class Error(Exception):
    """Why a call failed."""


class Invalid(Error, ValueError):
    """Fix the request or the data."""


class NotFound(Error, LookupError):
    """Fix the name."""


class Denied(Error):
    """Give a token that allows this."""


class PreconditionFailed(Error):
    """The feature is not at the version that was given, and nothing was written: read it again."""


class Unavailable(Error):
    """Try again. A write may have been done in part; with ids of its own, repeating it duplicates nothing."""


class IsCoordinator(Invalid):
    """The address is a coordinator's, which has named these nodes."""

    def __init__(self, nodes: list[str]):
        super().__init__(f"the address is a coordinator's: call {', '.join(nodes)}")
        self.nodes = nodes


KINDS: list[tuple[tuple[type[Exception], ...], type[Error]]] = [
    ((flight.FlightUnauthenticatedError, flight.FlightUnauthorizedError), Denied),
    ((flight.FlightUnavailableError, flight.FlightCancelledError, flight.FlightTimedOutError), Unavailable),
    ((pa.ArrowKeyError,), NotFound),
    ((pa.ArrowInvalid,), Invalid),
]
PRECONDITION = "the precondition failed: "
CALL_A_NODE = "Call a node: "
WRAPPING = re.compile(
    r"^(Flight|gRPC) (returned .*?, |.*? )with message: |\. (gRPC client debug context|Detail): .*", re.DOTALL
)


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except pa.ArrowNotImplementedError as error:
        _, found, addresses = WRAPPING.sub("", str(error)).partition(CALL_A_NODE)
        if found:
            raise IsCoordinator(addresses.split(",")) from None
        raise Invalid("the address is not a node's, or a coordinator's that knows of one: start a node") from None
    except pa.ArrowException as error:
        kind = next((kind for causes, kind in KINDS if isinstance(error, causes)), Error)
        message = WRAPPING.sub("", str(error))
        # pyarrow has no exception of its own for gRPC's ABORTED.
        if kind is Error and PRECONDITION in message:
            raise PreconditionFailed(message[message.index(PRECONDITION) :]) from None
        raise kind(message) from None
