site_name: spde_hydro
site_description: Runoff maps with honest uncertainty
use_directory_urls: false
theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: blue }
  features: [navigation.sections, navigation.footer, content.code.copy]
nav:
  - Home: index.md
  - Learn: [install.md, tutorial.md, recipes.md, trust.md, terms.md]
  - Look up: [commands.md, inputs.md, outputs.md, python.md, statistics.md, series.md, upgrading.md]
  - Methods: [methods.md, model.md, rtop.md, scores.md, benchmarks.md]
  - The engine: [engine.md, inla.md]
  - Reference: [reference/commands.md, reference/runoff.md, reference/engine.md]
  - architecture.md
extra_css: [site.css]
hooks: [docs/hooks.py]
exclude_docs: "hooks.py"
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
markdown_extensions: [abbr, tables, pymdownx.superfences, { toc: { permalink: true, toc_depth: 2 } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            inherited_members: true
            filters: ["!^_", "!^(name|schema|usable|prepare|learn|restore|pose|terms|blocks|numbers)$"]
            docstring_options: { returns_named_value: false, returns_multiple_items: false, warn_missing_types: false }
