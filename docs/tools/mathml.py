"""A hook of MkDocs that turns LaTeX into MathML, which browsers typeset without any script."""

import html
import re

from latex2mathml.converter import convert

# As the extension "arithmatex" marks a formula: in a span if inline, and otherwise in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, **context):
    def typeset(match):
        tag, latex = match.groups()
        mathml = convert(html.unescape(latex), display="inline" if tag == "span" else "block")
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
