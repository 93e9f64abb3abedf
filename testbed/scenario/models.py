"""The models that a scenario can name, and which runs each can score."""

from typing import TYPE_CHECKING, Literal, get_args

if TYPE_CHECKING:
    from testbed.scenario.endpoints import Client
    from testbed.scenario.schema import Settings

PlaybackModel = Literal["qoe", "fluidity", "overall", "vsqm", "hossfeld", "mok"]
PictureModel = Literal[
    "psnr", "ssim", "vmaf", "combined", "ries-content", "ries-motion", "rossholm", "blockiness", "features"
]
Model = Literal[PlaybackModel, PictureModel]
MODELS, PICTURE_MODELS = get_args(Model), get_args(PictureModel)
FULL_REFERENCE = ("psnr", "ssim", "vmaf", "combined")
PUBLISHED_NO_REFERENCE = ("ries-content", "ries-motion", "rossholm")


def why_no_pictures(settings: "Settings", client: "Client") -> str | None:
    if client.command or not client.row.rebuilt:
        return f"only the pictures of the built-in players can be rebuilt, and {client.name} is not one"
    return None if settings.needs_media else "pictures can be rebuilt only from media that the testbed encoded"


def why_not_scored(settings: "Settings", client: "Client", model: str) -> str | None:
    if model not in PICTURE_MODELS:
        return None
    if model in ("ries-motion", "rossholm") and settings.media.codec != "h264":
        return f"{model} needs motion vectors, which FFmpeg tells only for H.264"
    if model == "features" and not settings.features.weights:
        return "the model features has no weights of its own; fit some with `testbed fit`"
    return why_no_pictures(settings, client)
