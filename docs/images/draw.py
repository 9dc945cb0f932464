"""Draws ne39-report.png from a run. From the checkout: python -m docs.images.draw runs/ne39"""

import io
import sys
from pathlib import Path

from PIL import Image

from tests.cosim.report.browser import chromium, opened

# The verdict, the checks without their explanations, the transient and the control law.
SHORTENED = """
    th small, .hint, .panel .lead-in p, .charts figure:nth-child(n + 4) { display: none; }
    th, td { padding-block: .2em; }
    h2 { margin-top: .9em; }
"""

with chromium() as browser, opened(browser, Path(sys.argv[1], "report.html")) as page:
    page.add_style_tag(content=SHORTENED)
    last = page.locator(".panel").nth(1).bounding_box()
    clip = {"x": 0, "y": 0, "width": 1280, "height": last["y"] + last["height"] + 16}
    picture = Image.open(io.BytesIO(page.screenshot(clip=clip, full_page=True))).convert("RGB")
picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE)
picture.save(Path(__file__).with_name("ne39-report.png"), optimize=True)
