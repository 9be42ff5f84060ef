C     Its DYIDPJ reads the parameters from COMMON, and works at I = 1.
      PROGRAM OLDNL
      REAL*8 YO(20),YU(20),YD(20),PU(9),PS(9),CM(9,9),T1,T2,DSE,PV,TAB
      INTEGER IFXP(9),I,K,CYCMAX(4),LPRINT(4),NPMAX(4)
      COMMON /MODEL/ PV(9),TAB(20)
      DATA IFXP/9*0/,CYCMAX/30,1,30,30/,LPRINT/0,0,1,0/,NPMAX/3*9,1/
      DO 10 I= 1,20
          YO(I)= 2.D0*DEXP(-0.7D0*I/4) + 0.01D0*DSIN(25.D0*I)
          YU(I)= 1.D0
   10     CONTINUE
      DO 20 K= 1,4
          PV(1)= 1.D0
          PV(2)= 1.D0
          IF(K.GT.1) WRITE(6,'(A)') 'NEXT'
          CALL NLLSSRR(20,2,NPMAX(K),CYCMAX(K),MOD(K,2),0,LPRINT(K),
     1                 IFXP,YO,YU,YD,PV,PU,PS,CM,T1,T2,DSE)
          WRITE(6,*) PV(1),PV(2),DSE,PV(1)*TAB(20)-YO(20)-YD(20)
   20     CONTINUE
      END

      SUBROUTINE DYIDPJ(I,NDATA,NPTOT,YC,P,PD,PS)
      INTEGER I,NDATA,NPTOT,J
      REAL*8 YC,P(9),PD(9),PS(9),PV,TAB
      COMMON /MODEL/ PV(9),TAB(20)
      DO 10 J= 1,NDATA
          IF(I.EQ.1) TAB(J)= DEXP(-PV(2)*J/4)
   10     CONTINUE
      DO 20 J= 1,9
          PD(J)= 0.D0
   20     CONTINUE
      YC= PV(1)*TAB(I)
      PD(1)= TAB(I)
      PD(2)= -YC*I/4
      END
