site_name: lqdsl
site_description: Linear-quadratic optimal control with constraints that hold at every instant

theme:
  name: readthedocs
  highlightjs: false  # Pygments colours the code instead, so the manual works offline
  navigation_depth: 3

nav:
  - Home: index.md
  - Using it:
      - tutorial.md
      - examples.md
      - recipes.md
      - declaring.md
      - costs.md
      - schedules.md
      - obstacles.md
      - models.md
      - results.md
      - formulations.md
      - guarantees.md
      - proofs.md
      - backends.md
      - controller.md
      - tubes.md
      - sensors.md
      - export.md
      - mpc-and-sweeps.md
  - Reference:
      - command.md
      - storage.md
      - format.md
      - certificates.md
      - errors-and-limits.md
      - paper.md
      - api.md
      - benchmarks.md
  - Extending it:
      - architecture.md
      - adding-a-backend.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
