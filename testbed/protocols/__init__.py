"""Wire formats: bytes to dataclasses and back."""


class MalformedError(ValueError):
    """The bytes are not what the format allows. No parser here raises anything else."""
