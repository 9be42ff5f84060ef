py = import('python').find_installation(pure: false)

headers = run_command(
  py, '-c', 'import numpy, numpy.f2py; print(numpy.get_include()); print(numpy.f2py.get_include())',
  check: true,
).stdout().strip().split('\n')

entry_points = files(
  'binding/plain_entries.f90', 'binding/row_entries.f90', 'binding/sparse_entries.f90',
  'binding/task_entries.f90', 'binding/noise_entries.f90', 'binding/batch_entries.f90',
  'binding/slope_entries.f90', 'binding/chunk_entries.f90', 'binding/text_entries.f90',
)
wrapper = custom_target(
  'f2py',
  input: entry_points,
  output: '_coremodule.c',
  depend_files: 'binding/kinds.f2cmap',
  command: [
    py, '-m', 'numpy.f2py', '@INPUT@', '-m', '_core', '--lower', '--quiet', '--skip-empty-wrappers',
    '--f2cmap', files('binding/kinds.f2cmap'), '--build-dir', '@OUTDIR@',
  ],
)
fortranobject = configure_file(
  input: headers[1] / 'fortranobject.c', output: 'fortranobject.c', copy: true,
)

py.extension_module(
  '_core', wrapper, fortranobject, entry_points, 'binding/srrfit_workspace.f90',
  c_args: ['-I' + headers[0], '-I' + headers[1], '-w'],
  fortran_args: fortran_flags,
  link_with: [core, base],
  link_language: 'fortran',
  link_args: fortran.get_supported_link_arguments('-Wl,--exclude-libs,ALL', '-Wl,-z,noexecstack'),
  dependencies: openmp,
  subdir: 'srrfit',
  install: true,
)

caches = []
foreach folder : ['.', '_analysis', '_api', '_cli', '_engine', '_input', '_models', '_native', '_output', '_tables']
  caches += folder == '.' ? '__pycache__' : folder / '__pycache__'
endforeach
install_subdir('srrfit', install_dir: py.get_install_dir(), exclude_directories: caches)
