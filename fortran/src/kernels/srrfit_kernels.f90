!> Chooses, at run time, the kernels that suit this CPU, and provides the blocks that they work on.
module srrfit_kernels
   use, intrinsic :: iso_c_binding, only: c_intptr_t, c_loc
   use srrfit_base, only: dp, round_up
   use srrfit_cpu, only: cpu_level
   use srrfit_fast_baseline, only: fold, weigh, subtract, load, multiply, invert, gram
   use srrfit_strict_baseline, only: refine_block, refine_rows, execute, fill_register, &
       add_lanes, solve_lanes, begin_shifts, step_shifts, end_shifts
   implicit none
   private
   public :: kernel_set, best_kernels, block_rows, make_block, make_aligned
   public :: refine_rows  !< which gains nothing from vectors

   type :: kernel_set
      procedure(fold), pointer, nopass :: fold => null()
      procedure(weigh), pointer, nopass :: weigh => null()
      procedure(subtract), pointer, nopass :: subtract => null()
      procedure(load), pointer, nopass :: load => null()
      procedure(multiply), pointer, nopass :: multiply => null()
      procedure(invert), pointer, nopass :: invert => null()
      procedure(gram), pointer, nopass :: gram => null()
      procedure(refine_block), pointer, nopass :: refine_block => null()
      procedure(execute), pointer, nopass :: execute => null()
      procedure(fill_register), pointer, nopass :: fill_register => null()
      procedure(add_lanes), pointer, nopass :: add_lanes => null()
      procedure(solve_lanes), pointer, nopass :: solve_lanes => null()
      procedure(begin_shifts), pointer, nopass :: begin_shifts => null()
      procedure(step_shifts), pointer, nopass :: step_shifts => null()
      procedure(end_shifts), pointer, nopass :: end_shifts => null()
   end type kernel_set

contains

   !> The kernels for this CPU.
   type(kernel_set) function best_kernels() result(kernels)
      select case (cpu_level())
      case (2)
         block
            use srrfit_fast_avx512, only: fold, weigh, subtract, load, multiply, invert, gram
            use srrfit_strict_avx512, only: refine_block, execute, fill_register, add_lanes, &
                solve_lanes, begin_shifts, step_shifts, end_shifts
            kernels = kernel_set(fold, weigh, subtract, load, multiply, invert, gram, &
                                 refine_block, execute, fill_register, add_lanes, solve_lanes, &
                                     begin_shifts, step_shifts, end_shifts)
         end block
      case (1)
         block
            use srrfit_fast_avx2, only: fold, weigh, subtract, load, multiply, invert, gram
            use srrfit_strict_avx2, only: refine_block, execute, fill_register, add_lanes, &
                solve_lanes, begin_shifts, step_shifts, end_shifts
            kernels = kernel_set(fold, weigh, subtract, load, multiply, invert, gram, &
                                 refine_block, execute, fill_register, add_lanes, solve_lanes, &
                                     begin_shifts, step_shifts, end_shifts)
         end block
      case default
         kernels = kernel_set(fold, weigh, subtract, load, multiply, invert, gram, &
                              refine_block, execute, fill_register, add_lanes, solve_lanes, &
                                  begin_shifts, step_shifts, end_shifts)
      end select
   end function best_kernels

   !> Rows in a block: enough to hide the sums across vector lanes, few enough to stay in cache.
   pure integer function block_rows(columns)
      integer, intent(in) :: columns
      block_rows = merge(1024, merge(512, 256, columns <= 128), columns <= 8)
   end function block_rows

   !> A block for the kernels, with its padding columns at zero. It lives as long as storage does.
   subroutine make_block(rows, columns, storage, block)
      integer, intent(in) :: rows, columns
      real(dp), allocatable, target, intent(out) :: storage(:)
      real(dp), pointer, contiguous, intent(out) :: block(:, :)
      real(dp), pointer, contiguous :: flat(:)
      integer :: ld

      ! An odd number of cache lines, so that neighbouring columns fall in different cache sets.
      ld = 8*ior(round_up(rows, 8)/8, 1)
      call make_aligned(ld*(columns + 3), storage, flat)
      block(1:ld, 1:columns + 3) => flat
      call clear(3*ld, flat(ld*columns + 1:))
   end subroutine make_block

   !> Through a pointer, this would be a scalar loop.
   pure subroutine clear(length, array)
      integer, intent(in) :: length
      real(dp), intent(out) :: array(length)
      array = 0
   end subroutine clear

   !> An array that starts on a cache line: a vector load across two lines costs twice as much.
   subroutine make_aligned(length, storage, array)
      integer, intent(in) :: length
      real(dp), allocatable, target, intent(out) :: storage(:)
      real(dp), pointer, contiguous, intent(out) :: array(:)
      integer :: skipped

      allocate (storage(length + 8))
      skipped = int(modulo(-transfer(c_loc(storage), 0_c_intptr_t), 64_c_intptr_t))/8
      array => storage(skipped + 1:skipped + length)
   end subroutine make_aligned

end module srrfit_kernels
