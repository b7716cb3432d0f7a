site_name: jaxmono
site_description: Online monotone density estimation and sequential tests in JAX
use_directory_urls: false  # so that the built pages open from disk
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # so that no page needs a network
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    primary: white
    accent: blue
extra_css: [style.css]

nav:
  - Start here:
      - Overview: index.md
      - tutorial.md
      - Examples: examples/index.md
  - Guides:
      - estimators.md
      - your-code.md
      - studies.md
      - fitting.md
      - experiments.md
      - sequential.md
      - tables.md
      - discoveries.md
  - Reference:
      - reference/fits.md
      - reference/estimators.md
      - reference/densities.md
      - reference/tests.md
      - reference/studies.md
      - reference/theory.md
      - guarantees.md
      - command-line.md
      - precision.md
  - How it works:
      - methods.md
      - kernels.md
      - results.md
      - performance.md
      - accelerators.md
      - paper.md
      - theory.md
      - CONTRIBUTING.md
not_in_nav: examples/*

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/hooks.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/fields.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              # The fields of a pytree are its arguments, which the source alone does not show.
              warn_unknown_params: false
              warn_missing_types: false
