"""Equations as MathML, which a browser draws with no script and no network."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging


def _write(writer, node):
    block = isinstance(node, nodes.math_block)
    try:
        markup = tex2mathml(node.astext(), as_block=block)
    except MathError as error:
        logging.getLogger(__name__).warning(f"{error} in {node.astext()}", location=node)
    else:
        # Browsers space these as widely as a plus sign.
        markup = re.sub(r"<mo(?=[^>]*>[/|]<)", '<mo lspace="0" rspace="0"', markup)
        writer.body.append(f'<div class="equation">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write, None), (_write, None))
    return {"parallel_read_safe": True}
