"""The models: a row each. Code is named as `module:name`, and imported when it is needed."""

from typing import NamedTuple


class Model(NamedTuple):
    code: str  # A PlaybackModel's class or, if it needs pictures, a function of what was Seen.
    title: str  # Of its score, with the scale.
    decimals: int
    pictures: tuple[str, ...] = ()  # What must be measured of them: psnr, ssim, vmaf, features.
    codecs: tuple[str, ...] = ()  # All, if none is named. FFmpeg tells motion vectors only for H.264.
    fit: str = ""  # From rated items to its weights, which a scenario then takes under the model's name.
    unfitted: bool = False  # It comes with no weights.
    narrow: bool = False  # It was built for small pictures and low rates, and warns outside them.
    higher_is_better: bool = True


_OF, _FIT, _FEATURES = "testbed.assessment.pictures.models:", "testbed.quality.fitting:fit_", ("features",)
MODELS = {
    "qoe": Model("testbed.quality.qoe:Qoe", "qoe (0–100)", 1, fit=_FIT + "qoe"),
    "fluidity": Model("testbed.quality.playback:Fluidity", "fluidity (0–100)", 1),
    "vsqm": Model("testbed.quality.stalling:Vsqm", "VsQM", 3, fit=_FIT + "vsqm", higher_is_better=False),
    "hossfeld": Model("testbed.quality.stalling:Hossfeld", "hossfeld (MOS)", 2),
    "mok": Model("testbed.quality.stalling:Mok", "mok (MOS)", 2),
    "psnr": Model(_OF + "psnr", "PSNR (dB)", 2, ("psnr",)),
    "ssim": Model(_OF + "ssim", "SSIM", 3, ("ssim",)),
    "vmaf": Model(_OF + "vmaf", "VMAF", 1, ("vmaf",)),
    "ries-content": Model(_OF + "ries_content", "ries-content (MOS)", 2, _FEATURES, narrow=True),
    "ries-motion": Model(_OF + "ries_motion", "ries-motion (MOS)", 2, _FEATURES, ("h264",), narrow=True),
    "rossholm": Model(_OF + "rossholm", "rossholm (dB)", 2, _FEATURES, ("h264",), narrow=True),
    "blockiness": Model(_OF + "blockiness", "blockiness (0–100)", 1, _FEATURES),
    "features": Model(_OF + "fitted", "features (MOS)", 2, _FEATURES, fit=_FIT + "features", unfitted=True),
}
PLAYBACK_MODELS = [name for name, row in MODELS.items() if not row.pictures]
FITTED_MODELS = [name for name, row in MODELS.items() if row.fit]
