"""What stands behind `import gfmesh`: the counterpart for Python of `launch.commands`."""
