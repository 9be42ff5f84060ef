!> Whether there is memory for a job. Fortran cannot report the failure of an automatic array or of
!> an assignment that allocates, so each job first asks for all that it will hold at its peak.
module srrfit_memory
!$ use omp_lib, only: omp_get_max_threads
   use srrfit_base, only: dp, i8
   implicit none
   private
   public :: has_room, has_room_for_threads

   !> The triangles that each kind of job holds at its peak, measured and rounded up.
   integer, parameter, public :: triangles_to_fold = 4, triangles_to_solve = 8, &
                                 triangles_to_minimise = 22, triangles_to_round = 28

   !> In numbers. A smaller job is not worth the question: a process that close to its limit fails
   !> wherever it is.
   real(dp), parameter :: trifle = 2.0_dp**17
   !> Likewise: a thread's stack, and the heap that the C library reserves for it.
   real(dp), parameter :: per_thread = 2.0_dp**24
   real(dp), parameter :: rows_in_blocks = 2048  !< of m columns, that a sweep holds

contains

   !> For this many triangles of m parameters, and this many columns of n rows.
   logical function has_room(m, triangles, n, columns)
      integer, intent(in) :: m, triangles
      integer(i8), intent(in), optional :: n
      integer, intent(in), optional :: columns
      real(dp) :: numbers

      numbers = (m + 1.0_dp)*(triangles*(m + 1.0_dp) + rows_in_blocks)
      if (present(n)) numbers = numbers + real(n, dp)*columns
      has_room = can_hold(numbers)
   end function has_room

   !> OpenMP ends the process if it cannot start a thread, and each thread has its own triangles.
   logical function has_room_for_threads(m)
      integer, intent(in) :: m
      integer :: threads

      threads = 1
!$    threads = omp_get_max_threads()
      has_room_for_threads = threads == 1
      if (threads == 1) return
      has_room_for_threads = can_hold(threads*(per_thread + 4*(m + 1.0_dp)**2))
   end function has_room_for_threads

   !> The pages are never touched, so this costs only a system call.
   logical function can_hold(numbers)
      real(dp), intent(in) :: numbers
      real(dp), allocatable, volatile :: trial(:)
      integer :: status

      can_hold = numbers < trifle
      if (can_hold .or. numbers > 1e17_dp) return
      allocate (trial(int(numbers, i8)), stat=status)
      can_hold = status == 0
   end function can_hold

end module srrfit_memory
