"""What a person does on the page, for the tests in a browser."""

import base64

from playwright.sync_api import expect

DROP = """([name, text]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([Uint8Array.from(atob(text), (c) => c.charCodeAt(0))], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""
# Resolves once the sound has run on for a little.
PLAYING = """(audio) => new Promise((resolve) => {
  const later = audio.currentTime + 0.2;
  audio.addEventListener("timeupdate", () => audio.currentTime > later && resolve(!audio.paused));
})"""


def drop(page, path, name=None):
    page.evaluate(DROP, [name or path.name, base64.b64encode(path.read_bytes()).decode()])


def rows(page):
    return page.get_by_role("option")


def ready(page):
    expect(page.locator("#player")).to_have_attribute("aria-busy", "false")


def place(page, letter):
    return page.locator(f"#audio-{letter}").evaluate("(audio) => audio.currentTime")


def loaded(page, letter):
    """Wait for the audio, since Chromium counts `played` from 0 if it is played any sooner."""
    expect(page.locator(f"#audio-{letter}")).to_have_js_property("readyState", 4)


def plays(page, letter):
    audio = page.locator(f"#audio-{letter}")
    expect(audio).to_have_js_property("paused", False)
    loaded(page, letter)
    return audio.evaluate(PLAYING)


def download(page, button, path):
    with page.expect_download() as started:
        page.get_by_role("button", name=button).click()
    started.value.save_as(path)
    return path


def pick(page, words):
    """Search from a track of the catalogue, by keyboard."""
    expect(page.locator("#catalogue")).to_contain_text("tracks")
    page.keyboard.press("/")
    page.keyboard.type(words)
    page.keyboard.press("Enter")
    expect(page.locator("button.row:visible").first).to_be_focused()
    page.keyboard.press("Enter")
    expect(rows(page).first).to_be_focused()
    ready(page)
