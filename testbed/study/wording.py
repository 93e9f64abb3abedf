"""Every word of the rating pages, for a study file to translate."""

from pydantic import Field

from testbed.inputs.fields import Section


class Wording(Section):
    """The text of the rating pages."""

    language: str = Field("en", description="Its code, for the browser.")
    title: str = "Video test"
    welcome: str = "Thank you for taking part. You will watch some video clips, and give your opinion of each."
    overview: str = "First, a few clips show the range of quality that you will see. Just watch them."
    training: str = "Now some practice. These votes do not count."
    main: str = "The test begins. There are no right or wrong answers."
    pause: str = "You are half way. Take a break, and go on when you are ready."
    thanks: str = "That was all. Thank you! You can close this page."
    quality: str = "How was the overall quality?"
    quality_labels: tuple[str, ...] = Field(
        ("Excellent", "Good", "Fair", "Poor", "Bad"), min_length=5, max_length=5, description="From 5 down to 1."
    )
    content: str = "How was the content?"
    content_labels: tuple[str, ...] = Field(
        ("Intriguing", "Interesting", "Neutral", "Uninteresting", "Boring"), min_length=5, max_length=5
    )
    next: str = "Continue"
    play: str = "Play"
    rate: str = "Rate"
    replay: str = "Watch again"
    back: str = "Change my last vote"
    loading: str = "Loading…"
    offline: str = "The server cannot be reached. Trying again…"
    trouble: str = "The server has a problem. Please tell the experimenter."
    missing: str = "This clip is missing on the server, or has been changed. Please tell the experimenter."
    unknown: str = "The server does not know this link. Please ask the experimenter for yours."
    again: str = "The clip did not play as it should. Please watch it again, and stay on this page."
    skipped: str = "The last clip could not be played properly, so it is left out. Please tell the experimenter."
    elsewhere: str = "The test has gone on in another tab or on another device. What you just did here was not saved."
    failed: str = "This clip cannot be played. Please tell the experimenter."
