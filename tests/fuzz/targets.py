"""Each parser that we wrote, as a function of bytes that may raise nothing, with inputs to start from."""

from tests.fuzz import files, manifests, secrets, wire, workbooks

TARGETS = wire.TARGETS | manifests.TARGETS | files.TARGETS | workbooks.TARGETS | secrets.TARGETS
