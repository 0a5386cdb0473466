"""pandapower nets, as objects or JSON files. Importing these modules imports pandapower."""
