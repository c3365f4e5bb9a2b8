"""The shipped YAML configs, installed as ``nsm.configs``."""
