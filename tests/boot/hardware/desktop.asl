// Does at boot what the ACPI code of many AMD machines does.
DefinitionBlock ("", "SSDT", 2, "POSTRN", "DESKTOP", 1)
{
    Device (\_SB.MBOX)
    {
        Name (_HID, EisaId ("PNP0C02"))
        Name (_UID, 0x450)

        // The root complex's index and data registers, in OVMF's ECAM.
        OperationRegion (ROOT, SystemMemory, 0xE00000B8, 8)
        Field (ROOT, DWordAcc, NoLock, Preserve) { INDX, 32, DATA, 32 }

        // An embedded controller inside the interrupt range.
        OperationRegion (ERAM, SystemMemory, 0xFEEC2000, 4)
        Field (ERAM, DWordAcc, NoLock, Preserve) { FLAG, 32 }

        Method (_INI)
        {
            // Clear a mailbox's answer, post a message, and wait for the answer.
            INDX = 0x03B10564
            DATA = 0
            While (DATA != 0) { Sleep (1) }
            DATA = 0x14
            While (DATA == 0) { Sleep (1) }
            FLAG = FLAG & 0xFF
        }
    }
}
