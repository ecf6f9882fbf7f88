# `make docs` builds the manual into site/. Its navigation is that of docs/index.md.
site_name: ucran
site_description: A controller and testbed for user-centric RANs with edge service caching
strict: true
use_directory_urls: false  # so that the site can be read from a folder
hooks: [scripts/site_hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched by the reader's browser
  navigation_depth: 3
extra_css: [site.css]
markdown_extensions:
  - codehilite: { guess_lang: false, noclasses: true }
  - sane_lists
  - toc: { permalink: "#" }
