C     A caller in the old style, with short external names of its own.
      PROGRAM OLDLIN
      REAL*8 YO(5),YU(5),DYDP(5,4),YD(5),PV(4),PU(4),PS(4),CM(4,4),DSE
      DATA YO/2.D0,3.D0,6.D0,2*0.D0/,YU/5*1.D0/
      DATA DYDP/5*1.D0,1.D0,2.D0,4.D0,2*0.D0,5*1.D0,5*0.D0/
      CALL LLSQF(3,2,5,4,YO,YU,DYDP,YD,PV,PU,PS,CM,DSE)
      CALL SWEEP(PV(1),PV(2),DSE)
      CALL LLSQF(6,2,5,4,YO,YU,DYDP,YD,PV,PU,PS,CM,DSE)
      CALL SWEEP(PV(1),PU(1),DSE)
      CALL LLSQF(2,3,5,4,YO,YU,DYDP,YD,PV,PU,PS,CM,DSE)
      CALL SWEEP(PV(1),PU(1),DSE)
      CALL LLSQF(4,3,5,4,YO,YU,DYDP,YD,PV,PU,PS,CM,DSE)
      CALL SWEEP(PV(1),PU(3),DSE)
      YU(2)= 0.D0
      CALL LLSQF(3,2,5,4,YO,YU,DYDP,YD,PV,PU,PS,CM,DSE)
      CALL SWEEP(PV(1),PU(1),DSE)
      END

      SUBROUTINE SWEEP(A,B,C)
      REAL*8 A,B,C
      WRITE(6,*) A,B,C
      END
