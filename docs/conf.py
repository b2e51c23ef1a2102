"""Builds the site from the Markdown pages, which hold no syntax of Sphinx. Run scripts/docs."""

import functools
import inspect
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes

import torchpf

project, release = "torchpf", torchpf.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 4
smartquotes_action = "D"  # dashes only, since quotes mark strings
default_role = "literal"  # docstrings mark code as Markdown does
autodoc_typehints, autodoc_preserve_defaults = "none", True
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"
html_theme, html_title, html_math_renderer = "furo", f"torchpf {release}", "mathml"
html_static_path, html_css_files = ["style"], ["site.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False

TITLED_FENCE = re.compile(r'^```(\w+) title="([^"]+)"$', re.MULTILINE)
REFERENCE_ENTRY = re.compile(r"^- (`.*)$", re.MULTILINE)
# On these pages, a bare name is first looked for in a module.
MODULES = {"inference": "infer", "learning": "learn", "proposals": "learn", "scores": "scores"}
# Where a browser would set the converter's markup too tightly or too loosely.
SPACING = {
    "<mi>log</mi>": '<mo lspace="0.17em" rspace="0.17em">log</mo>',
    "<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",
    '<mo stretchy="false">&#x0007C;</mo>': "<mtext>|</mtext>",
    "<mo>&#x0002F;</mo>": "<mtext>/</mtext>",
    '<mo stretchy="true">&#x000AF;</mo>': '<mo stretchy="false">&#x02013;</mo>',
}


def named(name):
    return functools.reduce(getattr, name.split("."), torchpf)


def contents(index):
    """The sidebar follows the index: a group for each heading, with the pages in its table."""
    for caption, section in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", index, re.MULTILINE):
        if pages := re.findall(r"^\| \[.*?\]\((.*?)\.md\) \|", section, re.MULTILINE):
            yield "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"])


def docstring_of(entry):
    name, *members = re.findall(r"`([\w.]+)`", entry[1])
    kind = "autoclass" if inspect.isclass(named(name)) else "autofunction"
    lines = [f".. {kind}:: torchpf.{name}"]
    for member in members:
        kind = "automethod" if callable(named(f"{name}.{member}")) else "autoproperty"
        lines += ["", f"   .. {kind}:: {member}"]
    return "\n".join(["```{eval-rst}", *lines, "```\n"])


def expand(app, page, source):
    text = TITLED_FENCE.sub(r"```{code-block} \1\n:caption: \2\n", source[0])
    text = re.sub(r"^(```(?:\{code-block\} )?)csv$", r"\1text", text, flags=re.MULTILINE)
    if page == "index":
        text = "\n\n".join([text, *contents(text)])
    elif page.startswith("reference/"):
        text = REFERENCE_ENTRY.sub(docstring_of, text)
    source[0] = text


def signature_of(app, kind, name, target, options, signature, returned):
    """A class that only torchpf builds shows no arguments, and a named number shows its value."""
    if not signature:
        return None
    if kind == "class" and "Args:" not in target.__doc__:
        return "", None
    constants = vars(inspect.getmodule(target))
    return re.sub(r"(?<==)[A-Z_]+(?=[,)])", lambda x: repr(constants[x[0]]), signature), returned


def link_names(app, tree):
    """Code that names a public object, such as `pf.SIR(100)`, links to its reference."""
    module = MODULES.get(app.env.docname.rpartition("/")[2])
    for code in list(tree.findall(nodes.literal)):
        found = re.fullmatch(r"(?:pf\.)?([A-Za-z]\w*(?:\.\w+)*)(\(.*\))?", code.astext())
        if not found or isinstance(
            code.parent, nodes.reference | addnodes.pending_xref | nodes.title
        ):
            continue
        own = module and found[0][:3] != "pf." and found[1] in named(module).__all__
        name = f"{module}.{found[1]}" if own else found[1]
        target = {"refdomain": "py", "reftype": "obj", "reftarget": f"torchpf.{name}"}
        code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def write_formula(display, writer, node):
    """As MathML, so that the site needs no script and no network."""
    markup = convert(node.astext(), display=display)
    for given, better in SPACING.items():
        markup = markup.replace(given, better)
    if unknown := re.findall(r"\\[a-zA-Z]+", markup):
        raise ValueError(f"{Path(node.source).name}: unknown {unknown[0]} in {node.astext()}")
    writer.body.append(markup if display == "inline" else f'<div class="formula">{markup}</div>')
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", expand)
    app.connect("autodoc-process-signature", signature_of)
    app.connect("doctree-read", link_names)
    inline, block = ((functools.partial(write_formula, x), None) for x in ("inline", "block"))
    app.add_html_math_renderer("mathml", inline, block)
