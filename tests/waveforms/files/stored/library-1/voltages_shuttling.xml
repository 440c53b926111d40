<?xml version='1.0' encoding='utf-8'?>
<VoltageAdjust>
  <ShuttlingGraph>
    <!-- These edges hold a row for 2.06 us, and the waveforms were made for 0.08 us. Their figures hold only at that period. -->
    <ShuttleEdge startName="load" stopName="gate" startLine="0" stopLine="379" steps="1" idleCount="0" direction="0" wait="0" startLength="0" stopLength="0" _startType="" _stopType="" />
    <ShuttleEdge startName="gate" stopName="load" startLine="380" stopLine="759" steps="1" idleCount="0" direction="0" wait="0" startLength="0" stopLength="0" _startType="" _stopType="" />
  </ShuttlingGraph>
</VoltageAdjust>