"""The log for servers on aiohttp, in which a client that hangs up is no error."""

import logging


def _is_fault(record: logging.LogRecord) -> bool:
    """If a connection breaks as the headers go out, asyncio refuses to send the file with this error."""
    error = record.exc_info and record.exc_info[1]
    return not (isinstance(error, RuntimeError) and str(error) == "Transport is closing")


SERVER_LOG = logging.getLogger("aiohttp.server").getChild("testbed")
SERVER_LOG.addFilter(_is_fault)
