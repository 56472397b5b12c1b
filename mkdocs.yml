# Build the manual with `mkdocs build --strict`, or read it with `mkdocs serve`.
site_name: qotac-phy
site_description: An SDR physical layer for quadrature over-the-air computing
site_dir: build/manual
use_directory_urls: false
exclude_docs: "*.py"
watch: [README.md, hardware, qotac_phy]

hooks:
  - docs/hooks/links.py
  - docs/hooks/reference.py

# With --strict, each of these warnings fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The theme would load its own fonts from the internet.
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra:
  generator: false
extra_css: [docs/manual.css]

markdown_extensions:
  - md_in_html
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      # This gives a heading the same anchor as it has in plain Markdown on a Git host.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [dataclasses, "docs/hooks/reference.py:Docstrings"]
            # The last three are methods of Scheme that only the package itself calls.
            filters: ["!^_", "!^(data_shape|transmit_grid|receive_grid)$"]
            # tests/test_reference.py checks the parameters.
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            docstring_section_style: list
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# The paths start at the root of the repository.
nav:
  - Start here:
      - Overview: README.md
      - docs/how-it-works.md
      - docs/glossary.md
  - Tasks:
      - docs/sensor-logs.md
      - docs/own-combiner.md
      - docs/own-scheme.md
      - docs/first-bench.md
      - Use GNU Radio: docs/streams.md
      - docs/federated.md
  - Reference:
      - docs/commands.md
      - docs/profile.md
      - docs/files.md
      - docs/schemes.md
      - hardware/README.md
      - docs/beacon.md
      - docs/frame.md
      - docs/theory.md
      - docs/performance.md
      - Example recordings: captures/README.md
  - Python reference:
      - docs/python.md
      - docs/reference/profiles.md
      - docs/reference/simulation.md
      - docs/reference/results.md
      - docs/reference/chain.md
      - docs/reference/files.md
      - docs/reference/schemes.md
      - docs/reference/experiments.md
      - docs/reference/federated.md
      - docs/reference/radios.md
      - docs/reference/errors.md
  - The project:
      - docs/architecture.md
      - docs/contributing.md
      - docs/upgrading.md
