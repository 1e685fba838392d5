site_name: secure-gym
site_description: Gymnasium environments, proved attack bounds and shields for control systems under actuator attack
site_dir: build/site
use_directory_urls: false # so that the site opens from disk

theme:
  name: readthedocs
  highlightjs: false # Pygments does it at build time, and the site needs no network
  navigation_depth: 3
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }

hooks: [tools/site_links.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: true
            show_signature_annotations: true
            show_source: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Train a controller: guides/train.md
      - Attack your own shield: guides/attack.md
      - Choose a family: guides/family.md
      - My set is tiny, or not found: guides/tiny-set.md
      - Run the shield in a real loop: guides/real-loop.md
  - Explanation:
      - The ideas: ideas.md
      - Certificates and proofs: proofs.md
      - Families of sets: families.md
      - Robots and obstacles: robots.md
      - Tubes: tubes.md
      - Outputs and observers: outputs.md
      - Shields: shields.md
      - The paper: paper.md
      - The simulator: simulator.md
      - Lemmas:
          - Barriers, sensors and polytopes: lemmas.md
          - Cells and unions: lemmas-cells.md
          - The gate: lemmas-gate.md
          - Tubes: lemmas-tubes.md
          - Models: lemmas-models.md
          - Outputs: lemmas-outputs.md
  - Reference:
      - Glossary: glossary.md
      - Built-in plants: plants.md
      - Your own plants: plant-files.md
      - Environments and wrappers: environments.md
      - Attacks: attacks.md
      - Tasks: tasks.md
      - Trained policies: policies.md
      - Vector environments: vector-environments.md
      - Other environments: other-environments.md
      - Attackers: attackers.md
      - The benchmark: benchmark.md
      - Export to C: export.md
      - Command line: commands.md
      - Installing: install.md
      - Speed: speed.md
      - Upgrading: upgrading.md
      - Development: development.md
      - API:
          - secure_gym: api/secure_gym.md
          - secure_gym.shields: api/shields.md
          - secure_gym.export: api/export.md
          - secure_gym.envs: api/envs.md
          - secure_gym.wrappers: api/wrappers.md
          - secure_gym.simulation: api/simulation.md
          - secure_gym.attackers: api/attackers.md
          - secure_gym.bench: api/bench.md
          - secure_gym.plots: api/plots.md
          - secure_gym.paper: api/paper.md
