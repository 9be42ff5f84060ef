project(
  'srrfit', 'fortran', 'c',
  version: '0.2.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.0',
  default_options: ['buildtype=release', 'warning_level=1'],
)

subdir('fortran')
if get_option('python')
  subdir('python')
endif
