site_name: hbjax
site_description: Forecasts of retention, new species and records, in JAX
strict: true
exclude_docs: /tools/

# The home page, the Python reference and the commands' help are made by the first hook.
hooks:
  - docs/tools/generated.py
  - docs/tools/self_contained.py
watch: [README.md, CONTRIBUTING.md, hbjax]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /source/

theme:
  name: material
  font: false  # the system's fonts need no network
  features: [content.code.copy, navigation.footer, navigation.tabs, navigation.top, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [assets/manual.css]
extra:
  generator: false
  # With a script of this name, the plugin `offline` does not take its own from a CDN.
  polyfills: [assets/iframe-worker.js]

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            # A docstring's "Returns" is one paragraph.
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            extensions: [docs/tools/docstrings.py]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_attribute_values: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Start:
      - index.md
      - install.md
      - which-call.md
      - glossary.md
  - Tutorials:
      - tutorials/subscribers.md
      - tutorials/diversity.md
      - tutorials/vocabulary.md
      - tutorials/records.md
      - tutorials/experiment.md
  - Guides:
      - guides/trust.md
      - guides/sources.md
      - guides/customer-base.md
      - guides/retention-curve.md
      - guides/regression.md
      - guides/small-cohorts.md
      - guides/conception.md
      - guides/species.md
      - guides/diversity.md
      - guides/records.md
      - guides/own-model.md
      - guides/simulation.md
      - guides/studies.md
      - guides/saving.md
      - guides/scaling.md
      - guides/other-libraries.md
  - Methods and evidence:
      - methods/forecasts.md
      - methods/fits.md
      - methods/paper.md
      - evidence/real-data.md
      - evidence/simulated-data.md
      - evidence/performance.md
  - Reference:
      - reference/api.md
      - Python in full:
          - reference/python/questions.md
          - reference/python/data.md
          - reference/python/inference.md
          - reference/python/models.md
          - reference/python/laws.md
          - reference/python/experiments.md
          - reference/python/hypothesis.md
          - reference/python/plot.md
          - reference/python/other.md
      - reference/files.md
      - reference/commands.md
      - reference/help.md
      - reference/statuses.md
      - reference/limits.md
      - reference/saved-files.md
      - reference/compatibility.md
  - Development:
      - contributing.md
      - develop/architecture.md
      - develop/extending.md
      - develop/numerics.md
      - develop/testing.md
