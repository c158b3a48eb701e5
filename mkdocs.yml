# The manual as a site: mkdocs build --strict
site_name: dopgpu
site_description: Data-Oriented Parsing with tensors
use_directory_urls: false  # so that the pages also open from disk

nav:
  - Overview: index.md
  - contents.md
  - Learning:
      - learning/tutorial.md
      - learning/explaining.md
      - learning/pictures.md
      - learning/findings.md
      - learning/glossary.md
      - learning/bibliography.md
  - Doing:
      - doing/gpu.md
      - doing/ensembles.md
      - doing/encoders.md
      - doing/annotation.md
      - doing/grammars.md
      - doing/sampling.md
      - doing/derivations.md
      - doing/calibration.md
      - doing/samplers.md
      - doing/tensors.md
      - doing/dense.md
      - doing/induction.md
      - doing/surprisal.md
      - doing/reestimation.md
      - doing/experiments.md
      - doing/reordering.md
  - Reference:
      - reference/cli.md
      - reference/api.md
      - reference/treebanks.md
      - reference/formats.md
      - reference/models.md
      - reference/criteria.md
      - reference/lexicon.md
      - reference/accuracy.md
      - reference/performance.md
      - Python calls:
          - reference/python/models.md
          - reference/python/posteriors.md
          - reference/python/trees.md
          - reference/python/studies.md
  - Internals:
      - architecture.md
      - internals/kernels.md
      - internals/contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from elsewhere
  navigation_depth: 3
extra_css: [style.css]

hooks: [scripts/manual/site_pages.py]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # the source is read, not run
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            extensions: [scripts/manual/site_pages.py:Docstrings]
            filters: ["!^_"]
            group_by_category: false
            heading_level: 2
            inherited_members: true
            line_length: 90
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
