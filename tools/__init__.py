"""What MkDocs needs to build the manual. mkdocs.yml names these files."""
