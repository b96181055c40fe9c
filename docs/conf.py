import os

from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import extensions, intersphinx_mapping

from ks2d_photutils import __version__

project = "ks2d_photutils"
author = "The ks2d_photutils developers"
copyright = author
version = release = __version__
html_title = f"{project} {release}"

extensions = [name for name in extensions if name != "sphinx_copybutton"]
automodapi_inheritance_diagram = False  # it would need Graphviz

# Links into other projects' manuals need the network, so they are made only on request.
if os.environ.get("KS2D_DOCS_LINKS"):
    intersphinx_mapping |= {
        "photutils": ("https://photutils.readthedocs.io/en/stable/", None),
        "regions": ("https://astropy-regions.readthedocs.io/en/stable/", None),
    }
else:
    intersphinx_mapping = {}
