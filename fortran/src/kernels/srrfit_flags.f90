!> The library computes with infinity and NaN, and tries points at which a model may overflow. So
!> every way into it holds the caller's floating-point traps, and gives back the flags as they were.
module srrfit_flags
   use, intrinsic :: iso_c_binding, only: c_int64_t
   implicit none
   private
   public :: callers_flags

   !> Declare one and call hold. Leaving its scope restores them.
   type :: callers_flags
      integer(c_int64_t), private :: saved(16)
      logical, private :: held = .false.
   contains
      procedure :: hold
      final :: restore
   end type callers_flags

   interface
      subroutine hold_flags(saved) bind(c, name="srrfit_hold_flags")
         import :: c_int64_t
         implicit none
         integer(c_int64_t), intent(out) :: saved(16)
      end subroutine hold_flags

      subroutine restore_flags(saved) bind(c, name="srrfit_restore_flags")
         import :: c_int64_t
         implicit none
         integer(c_int64_t), intent(in) :: saved(16)
      end subroutine restore_flags
   end interface

contains

   !> From here on, nothing traps on this thread.
   subroutine hold(self)
      class(callers_flags), intent(inout) :: self

      call hold_flags(self%saved)
      self%held = .true.
   end subroutine hold

   subroutine restore(self)
      type(callers_flags), intent(inout) :: self
      if (self%held) call restore_flags(self%saved)
   end subroutine restore

end module srrfit_flags
