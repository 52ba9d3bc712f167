site_name: fextx
site_dir: target/site
use_directory_urls: false
strict: true

# It adds the README as index.md, api.md and examples.md. A page missing below goes under "More".
hooks: [.ci/site_pages.py]
watch: [README.md, examples, python]

nav:
  - Home: index.md
  - Using fextx:
      - guide.md
      - formulas.md
      - samples.md
      - files.md
      - levels.md
      - simulated-errors.md
      - variance-components.md
      - generalised-models.md
      - staggered.md
      - inference.md
      - tables-and-plots.md
      - large-data.md
      - memory.md
      - command-line.md
      - coming-from.md
      - compat.md
      - examples.md
  - Look up:
      - reference.md
      - api.md
      - statistics.md
      - file-format.md
      - rust.md
  - Inside:
      - how-it-works.md
      - solvers.md
      - benchmarks.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      # As on GitHub, so that one link to a heading serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            # The source is read and not imported, so the site needs no build of the extension.
            allow_inspection: false
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_signature_annotations: false
            show_source: false
