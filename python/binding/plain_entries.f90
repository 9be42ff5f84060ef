! Entry points for f2py that need no workspace.

!> The names of one kind of code, in the order of their numbers, with spaces between.
subroutine code_names(kind, names)
   use srrfit_batch, only: verdict_names
   use srrfit_counts, only: noise_names
   use srrfit_cpu, only: kernel_names
   use srrfit_drivers, only: request_names
   use srrfit_operations, only: operation_names
   use srrfit_profile_end, only: end_names
   use srrfit_robust, only: robust_names
   use srrfit_rounding, only: rounding_names
   use srrfit_settings, only: method_names, supply_names
   use srrfit_solution, only: role_names
   use srrfit_statements, only: statement_names
   use srrfit_status, only: status_names
   use srrfit_vocabulary, only: complex_names, function_names
   implicit none
   character(len=*), intent(in) :: kind
   character(len=2000), intent(out) :: names

   select case (kind)
   case ("kernel"); write (names, "(*(a, 1x))") kernel_names
   case ("law"); write (names, "(*(a, 1x))") noise_names
   case ("request"); write (names, "(*(a, 1x))") request_names
   case ("operation"); write (names, "(*(a, 1x))") operation_names
   case ("robust"); write (names, "(*(a, 1x))") robust_names
   case ("rounding"); write (names, "(*(a, 1x))") rounding_names
   case ("method"); write (names, "(*(a, 1x))") method_names
   case ("supply"); write (names, "(*(a, 1x))") supply_names
   case ("end"); write (names, "(*(a, 1x))") end_names
   case ("verdict"); write (names, "(*(a, 1x))") verdict_names
   case ("statement"); write (names, "(*(a, 1x))") statement_names
   case ("function"); write (names, "(*(a, 1x))") function_names
   case ("complex"); write (names, "(*(a, 1x))") complex_names
   case ("role"); write (names, "(*(a, 1x))") role_names
   case default; write (names, "(*(a, 1x))") status_names
   end select
end subroutine code_names

subroutine get_limits(most_parameters, rows_in_a_block, m)
   use srrfit_base, only: max_parameters
   use srrfit_kernels, only: block_rows
   implicit none
   integer, intent(in) :: m
   integer, intent(out) :: most_parameters, rows_in_a_block

   most_parameters = max_parameters
   rows_in_a_block = block_rows(m)
end subroutine get_limits

subroutine operands_of(operation, number)
   use srrfit_operations, only: operand_count
   implicit none
   integer, intent(in) :: operation
   integer, intent(out) :: number
   number = operand_count(operation)
end subroutine operands_of

!> Room to hold a factor of m parameters, and this many columns of n rows.
subroutine has_room_for(m, n, columns, room)
   use srrfit_base, only: i8
   use srrfit_memory, only: has_room, triangles_to_fold
   implicit none
   integer, intent(in) :: m, columns
   integer(i8), intent(in) :: n
   logical, intent(out) :: room
   room = has_room(m, triangles_to_fold, n, columns)
end subroutine has_room_for

subroutine decimal_of(value, text, digits)
   use srrfit_base, only: dp
   use srrfit_decimal, only: decimal_text, significant_digits
   implicit none
   real(dp), intent(in) :: value
   character(len=24), intent(out) :: text
   integer, intent(out) :: digits

   text = decimal_text(value)
   digits = significant_digits(value)
end subroutine decimal_of

!> Settle the limits and the start in place, as a fit will. A fault concerns parameter j.
subroutine settle(limits, start, guessed, tied, fault, j, m, n_tied)
   use srrfit_base, only: dp
   use srrfit_constraints, only: constraints
   use srrfit_status, only: remark
   use srrfit_workspace, only: set_limits
   implicit none
   integer, intent(in) :: m, n_tied, guessed(m), tied(n_tied)
   real(dp), intent(inout) :: limits(m, 5), start(m)
   character(len=400), intent(out) :: fault
   integer, intent(out) :: j
   type(constraints) :: given
   type(remark) :: found

   call set_limits(given, limits)
   given%tied = tied + 1
   call given%settle(start, guessed /= 0, found)
   limits(:, 1) = merge(1, 0, given%fixed)
   limits(:, 2) = given%lower
   limits(:, 3) = given%upper
   fault = ""
   j = -1
   if (.not. allocated(found%text)) return
   fault = found%text
   j = maxloc(merge(1, 0, found%concerned), dim=1) - 1
end subroutine settle

subroutine kernel_level(level)
   use srrfit_cpu, only: cpu_level
   implicit none
   integer, intent(out) :: level
   level = cpu_level()
end subroutine kernel_level

!> A forked child would wait for ever for the parent's idle threads.
subroutine release_threads()
!$ use omp_lib, only: omp_pause_resource_all, omp_pause_soft
   implicit none
!$ if (omp_pause_resource_all(omp_pause_soft) /= 0) return
end subroutine release_threads

subroutine propagate(root, null_vectors, scale, gradients, components, stderr, m, solved, n_null, n)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_covariance, only: propagate_errors
   implicit none
   integer, intent(in) :: m, solved, n_null
   integer(i8), intent(in) :: n
   real(dp), intent(in) :: root(m, solved), null_vectors(m, n_null), scale, gradients(n, m)
   real(dp), intent(out) :: components(n, solved), stderr(n)
   call propagate_errors(root, null_vectors, scale, gradients, components, stderr)
end subroutine propagate

subroutine factor_covariance(matrix, bad_row, n)
   !f2py threadsafe
   use srrfit_base, only: dp
   use srrfit_whitening, only: cholesky
   implicit none
   integer, intent(in) :: n
   real(dp), intent(inout) :: matrix(n, n)
   integer, intent(out) :: bad_row
   call cholesky(matrix, bad_row)
end subroutine factor_covariance

subroutine whiten_columns(triangle, columns, n, k)
   !f2py threadsafe
   use srrfit_base, only: dp
   use srrfit_whitening, only: whiten
   implicit none
   integer, intent(in) :: n, k
   real(dp), intent(in) :: triangle(n, n)
   real(dp), intent(inout) :: columns(n, k)
   call whiten(triangle, columns)
end subroutine whiten_columns

subroutine robust_weights(scheme, scale, z, weights, n)
   use srrfit_base, only: dp, i8
   use srrfit_robust, only: weighting
   implicit none
   integer, intent(in) :: scheme
   integer(i8), intent(in) :: n
   real(dp), intent(in) :: scale, z(n)
   real(dp), intent(out) :: weights(n)
   type(weighting) :: robust

   robust = weighting(scheme, scale)
   weights = robust%weight(z)
end subroutine robust_weights

subroutine coverage_factor(confidence, dof, absolute_sigma, factor)
   use srrfit_base, only: dp, i8
   use srrfit_solution, only: error_model
   implicit none
   real(dp), intent(in) :: confidence
   integer(i8), intent(in) :: dof
   logical, intent(in) :: absolute_sigma
   real(dp), intent(out) :: factor
   type(error_model) :: errors

   errors = error_model(absolute_sigma, confidence)
   factor = errors%coverage(dof)
end subroutine coverage_factor

subroutine chi2_probability(chi2, dof, tail)
   use srrfit_base, only: dp, i8
   use srrfit_distributions, only: chi2_tail
   implicit none
   real(dp), intent(in) :: chi2
   integer(i8), intent(in) :: dof
   real(dp), intent(out) :: tail
   tail = chi2_tail(chi2, dof)
end subroutine chi2_probability

subroutine f_probability(ratio, upper_dof, lower_dof, tail)
   use srrfit_base, only: dp, i8
   use srrfit_distributions, only: f_tail
   implicit none
   real(dp), intent(in) :: ratio
   integer(i8), intent(in) :: upper_dof, lower_dof
   real(dp), intent(out) :: tail
   tail = f_tail(ratio, upper_dof, lower_dof)
end subroutine f_probability

subroutine count_runs(residuals, runs, expected, p_value, n)
   use srrfit_base, only: dp, i8
   use srrfit_runs, only: runs_test
   implicit none
   integer(i8), intent(in) :: n
   real(dp), intent(in) :: residuals(n)
   integer(i8), intent(out) :: runs
   real(dp), intent(out) :: expected, p_value
   call runs_test(residuals, runs, expected, p_value)
end subroutine count_runs

!> Where to look next for an end of a profile, after the levels found so far; or the end, if kind is
!> not negative. Going through them again saves keeping a state.
subroutine get_correlation(root, undetermined, correlation, m, solved)
   !f2py threadsafe
   use srrfit_base, only: dp
   use srrfit_covariance, only: correlate
   implicit none
   integer, intent(in) :: m, solved, undetermined(m)
   real(dp), intent(in) :: root(m, solved)
   real(dp), intent(out) :: correlation(m, m)
   call correlate(root, undetermined /= 0, correlation)
end subroutine get_correlation

subroutine get_covariance(correlation, stderr, at_bound, covariance, m)
   use srrfit_base, only: dp
   use srrfit_covariance, only: to_covariance
   implicit none
   integer, intent(in) :: m, at_bound(m)
   real(dp), intent(in) :: correlation(m, m), stderr(m)
   real(dp), intent(out) :: covariance(m, m)

   covariance = correlation
   call to_covariance(stderr, at_bound /= 0, covariance)
end subroutine get_covariance

subroutine get_region(first, second, absolute_sigma, confidence, dof, n, offsets, m)
   use srrfit_base, only: dp, i8
   use srrfit_solution, only: error_model, joint_region
   implicit none
   integer, intent(in) :: m, n
   real(dp), intent(in) :: first(m), second(m), confidence
   logical, intent(in) :: absolute_sigma
   integer(i8), intent(in) :: dof
   real(dp), intent(out) :: offsets(n, 2)
   call joint_region(first, second, error_model(absolute_sigma, confidence), dof, offsets)
end subroutine get_region
