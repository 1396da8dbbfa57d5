"""axe-core, run on a page in Chromium."""

from tests.support.node import FOLDER, node_with

RUN = """async () => {
    const {violations, incomplete} = await axe.run(document, {iframes: false});
    // A contrast that axe-core cannot judge, as on a page with no background, is no better than a bad one.
    const found = [...violations, ...incomplete.filter((rule) => rule.id === "color-contrast")];
    return found.flatMap((rule) => rule.nodes.map((node) => `${rule.id}: ${node.html}`));
}"""


def violations(page):
    """What axe-core finds on a Playwright page or frame, without the frames in it."""
    node_with("axe-core")
    page.evaluate((FOLDER / "node_modules" / "axe-core" / "axe.min.js").read_text("utf-8") + "; null")
    return page.evaluate(RUN)
