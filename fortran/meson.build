fs = import('fs')
fortran = meson.get_compiler('fortran')
openmp = dependency('openmp', language: 'fortran', required: false)

# -frecursive keeps large locals off static storage. A trampoline would need an executable stack.
# gfortran reports every assignment that allocates as a use of something uninitialised.
fortran_flags = [
  '-std=f2008', '-Wall', '-frecursive', '-Werror=trampolines', '-fno-trapping-math',
  '-Wno-maybe-uninitialized', '-Wno-uninitialized',
]
if get_option('checked')
  fortran_flags += ['-fcheck=all,no-array-temps', '-Werror', '-g']
endif

base = static_library(
  'srrfit_base', 'src/kernels/srrfit_base.f90', 'src/kernels/srrfit_cpu.f90',
  'src/kernels/srrfit_flags.f90',
  'src/kernels/srrfit_operations.f90', 'src/kernels/srrfit_special.f90',
  fortran_args: fortran_flags, pic: true,
)

x86 = host_machine.cpu_family() == 'x86_64'
avx2 = ['-mavx2', '-mfma']
avx512 = avx2 + ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mavx512bw', '-mprefer-vector-width=512']
instruction_sets = {'baseline': [], 'avx2': x86 ? avx2 : [], 'avx512': x86 ? avx512 : []}
# Sums may be split across vector lanes, but not regrouped: that breaks chains of multiply-adds.
reassociating = ['-fassociative-math', '-fno-signed-zeros', '-fno-tree-reassoc']
bodies = {
  'fast': ['fold.inc', 'matrix.inc'],
  'strict': ['compensated.inc', 'lanes.inc', 'operations.inc', 'shifts.inc', 'voigt.inc'],
}

kernels = []
vector_maths = []
if get_option('portable') and x86 and host_machine.system() == 'linux'
  vector_maths = ['-nostdinc', '-fpre-include=' + meson.current_source_dir() / 'portable/vector_maths.h']
  kernels += static_library(
    'srrfit_vector_maths', 'portable/vector_maths.c', pic: true,
    dependencies: [dependency('dl'), meson.get_compiler('c').find_library('mvec')],
  )
endif
foreach family, includes : bodies
  flags = family == 'fast' ? reassociating : vector_maths
  # Meson does not track include files: fs.read reconfigures when one changes, and its hash rebuilds.
  foreach name : includes
    fs.read('src/kernels/vector' / name)
    flags += '-DBODY_' + fs.hash('src/kernels/vector' / name, 'md5')
  endforeach
  foreach set, set_flags : instruction_sets
    kernels += static_library(
      f'srrfit_@family@_@set@', f'src/kernels/vector/srrfit_@family@_@set@.f90',
      fortran_args: fortran_flags + flags + set_flags, link_with: base, pic: true,
    )
  endforeach
endforeach

# The layers, from the bottom. A module uses only its own layer and those before it.
layers = {
  'kernels': ['chance', 'decimal', 'kernels', 'memory'],
  'language': ['characters', 'expansion', 'language', 'listing', 'statements', 'syntax', 'tokens',
    'vocabulary', 'words'],
  'factor': ['covariance', 'distributions', 'factor', 'groups', 'layout', 'rank', 'runs', 'solution',
    'sparse', 'triangle', 'whitening'],
  'rows': ['autocorrelation', 'convolution', 'correlation', 'counts', 'derivatives', 'differences', 'families',
    'formula', 'formula_source', 'graph', 'interpreter', 'joint_shifts', 'partials', 'quadrature',
    'roots', 'schedule', 'stages', 'strips', 'trajectories', 'right_side', 'switches', 'explicit',
    'implicit', 'integration',
    'held_rows', 'lanes', 'matrix', 'noise', 'part', 'robust', 'shifts', 'sigma_rule', 'slopes',
    'source', 'sparse_source', 'sweep', 'weak_columns', 'wide_differences'],
  'solver': ['attempts', 'axis_search', 'constraints', 'convergence', 'curvature', 'kinks',
    'lane_solver', 'likelihood_search', 'minimiser', 'noise_gauge', 'poles', 'runaways', 'settings', 'solver', 'status',
    'stepper', 'steps'],
  'rounding': ['beam', 'budget', 'rounding', 'shortest', 'shortlist', 'srr'],
  'search': ['anchors', 'builder', 'cells', 'draws', 'finds', 'ground', 'linearity', 'preference',
    'profile_end', 'ranking', 'rate_scales', 'shooting', 'scouts', 'structure', 'subset', 'terms', 'tones'],
  'tasks': ['batch', 'callback', 'cell_fits', 'count_route', 'derivative_check', 'doubts',
    'drivers', 'fit', 'search_state',
    'global_search', 'linear', 'long_fit', 'noise_fit', 'profile', 'robust_route', 'search', 'summary', 'survey',
    'vertical', 'whole_fit'],
  'api': ['accumulator', 'batches', 'curves', 'designs', 'fitting', 'models', 'noises',
    'options', 'results'],
}
sources = ['src/kernels/cpu.c', 'src/kernels/flags.c', 'src/api/srrfit.f90']
foreach layer, modules : layers
  foreach name : modules
    sources += f'src/@layer@/srrfit_@name@.f90'
  endforeach
endforeach

core = static_library(
  'srrfit', sources,
  fortran_args: fortran_flags,
  link_whole: [base] + kernels,
  dependencies: openmp,
  pic: true,
  install: not get_option('python'),
)

if not get_option('python')
  # gfortran's module file is complete in itself, so the internal ones are not installed.
  custom_target(
    'srrfit.mod',
    input: core,
    output: 'srrfit.mod',
    command: [
      find_program('python3'), '-c', 'import shutil, sys; shutil.copy(*sys.argv[1:])',
      '@INPUT@.p/srrfit.mod', '@OUTPUT@',
    ],
    install: true,
    install_dir: get_option('includedir') / 'srrfit',
  )
  pkgconfig = import('pkgconfig')
  pkgconfig.generate(
    name: 'srrfit',
    description: 'Weighted least squares that ends in constants fit to publish',
    libraries: ['-L${libdir}', '-lsrrfit'] + (openmp.found() ? ['-lgomp'] : []) + ['-lgfortran', '-lm'],
    subdirs: 'srrfit',
  )
  subdir('legacy')
endif
