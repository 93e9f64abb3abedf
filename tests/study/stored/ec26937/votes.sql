BEGIN TRANSACTION;
CREATE TABLE qoe_schema (
	version INTEGER NOT NULL, 
	PRIMARY KEY (version)
);
INSERT INTO "qoe_schema" VALUES(1);
CREATE TABLE qoe_studies (
	study VARCHAR(80) NOT NULL, 
	fingerprint VARCHAR(64), 
	token VARCHAR(64), 
	PRIMARY KEY (study)
);
INSERT INTO "qoe_studies" VALUES('sample','2:a85f4fb3dca67f066aff542a90bbcdbcc95f9cd05fb7b47cbc6d713c659f09','cDCr9HRPwWDspyuTZWVcsw');
INSERT INTO "qoe_studies" VALUES('~sample','2:a85f4fb3dca67f066aff542a90bbcdbcc95f9cd05fb7b47cbc6d713c659f09','9oI9-OipOTSvk1RjT0D_vA');
INSERT INTO "qoe_studies" VALUES('recorded','2:0631a48e1b2567faf7ff943b48201812a1d452797bd9920d4b113f29e9da52','IggYRSOELxlQnGopkJSTmg');
INSERT INTO "qoe_studies" VALUES('~recorded','2:0631a48e1b2567faf7ff943b48201812a1d452797bd9920d4b113f29e9da52','9CJuVTiuB4TOxwilnR2Ozw');
CREATE TABLE qoe_subjects (
	study VARCHAR(80) NOT NULL, 
	subject INTEGER NOT NULL, 
	token VARCHAR(64), 
	form TEXT, 
	PRIMARY KEY (study, subject)
);
INSERT INTO "qoe_subjects" VALUES('sample',1,'DBzuSLmhMSFFNUWnem5UEw',NULL);
INSERT INTO "qoe_subjects" VALUES('sample',2,'_icJbDA_aaXzZj5CH10lPg',NULL);
INSERT INTO "qoe_subjects" VALUES('~sample',1,'NcPyX77N2npZ3rSOzrV5-g','{"says": "tr\u00e8s bien"}');
INSERT INTO "qoe_subjects" VALUES('~sample',2,'SmGqRbuo3_j11pxHqsHgUg','{"says": ""}');
INSERT INTO "qoe_subjects" VALUES('recorded',1,'9ueKuvEldPiPMaWipXcYlA',NULL);
INSERT INTO "qoe_subjects" VALUES('~recorded',1,'ihwMf_xPUbPMpmEqQmIeSw','{}');
CREATE TABLE qoe_viewings (
	study VARCHAR(80) NOT NULL, 
	subject INTEGER NOT NULL, 
	step INTEGER NOT NULL, 
	plays INTEGER, 
	started_s DOUBLE, 
	played BOOLEAN, 
	facts TEXT, 
	PRIMARY KEY (study, subject, step)
);
INSERT INTO "qoe_viewings" VALUES('~sample',1,0,1,1.79890045044376373295e+09,1,'{"server_load": 0.13}');
INSERT INTO "qoe_viewings" VALUES('~sample',1,1,1,1.79890045047960329058e+09,1,'{"server_load": 0.13}');
INSERT INTO "qoe_viewings" VALUES('~sample',1,2,1,1.798900450509316206e+09,1,'{"server_load": 0.13}');
INSERT INTO "qoe_viewings" VALUES('~sample',1,3,1,1.79890045053682255749e+09,1,'{"server_load": 0.13}');
INSERT INTO "qoe_viewings" VALUES('~sample',2,0,1,1.79890045056961846354e+09,1,'{"server_load": 0.13}');
INSERT INTO "qoe_viewings" VALUES('~recorded',1,0,1,1.79890045237961506839e+09,1,'{"server_load": 0.13}');
CREATE TABLE qoe_votes (
	study VARCHAR(80) NOT NULL, 
	subject INTEGER NOT NULL, 
	step INTEGER NOT NULL, 
	revision INTEGER NOT NULL, 
	time VARCHAR(40), 
	training BOOLEAN, 
	synthetic BOOLEAN, 
	stimulus VARCHAR(200), 
	source VARCHAR(100), 
	condition VARCHAR(100), 
	quality INTEGER, 
	content INTEGER, 
	facts TEXT, 
	PRIMARY KEY (study, subject, step, revision)
);
INSERT INTO "qoe_votes" VALUES('~sample',1,0,0,'2027-01-02T14:34:10.461+00:00',0,1,'pattern-1_lossy','pattern-1','lossy',4,NULL,'{"codec": "h264", "bitrate_kbps": 44.373, "asked_loss_pct": 30.0, "loss_pct": 50.0, "measures": {"psnr": 21.083137695758943, "ssim": 0.7375653333333334, "vmaf": 39.24449166666667}, "playback": {"id": "", "device": "pc", "screen": "full", "loss_pct": 50.0, "segments": [{"duration_s": 0.6, "bitrate_kbps": 44.373, "width": 64, "height": 48, "fps": 5.0, "codec": "h264"}], "stalls": []}, "si": 105.31, "ti": 32.79, "file": "pattern-1_lossy.mp4", "freezes": 0, "frozen_s": 0, "sha256": "e015bd7e5a5915099fcb7205d09b0be761febe5f878a35c3938e51d3dd7d7a30", "server_load": 0.13, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('~sample',1,1,0,'2027-01-02T14:34:10.495+00:00',0,1,'pattern-2_plain','pattern-2','plain',4,NULL,'{"codec": null, "bitrate_kbps": null, "asked_loss_pct": 0.0, "loss_pct": 0.0, "measures": {}, "playback": {"id": "", "device": "pc", "screen": "full", "loss_pct": 0.0, "segments": [{"duration_s": 0.6, "bitrate_kbps": 30.72, "width": 64, "height": 48, "fps": 5.0, "codec": "h264"}], "stalls": []}, "si": 83.61, "ti": 17.54, "file": "pattern-2_plain.mp4", "freezes": 0, "frozen_s": 0, "sha256": "053f9c8381ed9d008ebeb11f791742ec7993e67f2384228b212b72be2f1a219d", "server_load": 0.13, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('~sample',1,2,0,'2027-01-02T14:34:10.522+00:00',0,1,'pattern-1_plain','pattern-1','plain',4,NULL,'{"codec": null, "bitrate_kbps": null, "asked_loss_pct": 0.0, "loss_pct": 0.0, "measures": {}, "playback": {"id": "", "device": "pc", "screen": "full", "loss_pct": 0.0, "segments": [{"duration_s": 0.6, "bitrate_kbps": 30.72, "width": 64, "height": 48, "fps": 5.0, "codec": "h264"}], "stalls": []}, "si": 89.28, "ti": 33.86, "file": "pattern-1_plain.mp4", "freezes": 0, "frozen_s": 0, "sha256": "ac99459b40b83efa1ceeae46da98a50c620f4e2cf13e4c1a01cfc9bb09c482f0", "server_load": 0.13, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('~sample',1,3,0,'2027-01-02T14:34:10.550+00:00',0,1,'pattern-2_lossy','pattern-2','lossy',4,NULL,'{"codec": "h264", "bitrate_kbps": 45.4, "asked_loss_pct": 30.0, "loss_pct": 0.0, "measures": {"psnr": 37.061311140127316, "ssim": 0.9807946666666667, "vmaf": 95.19224000000001}, "playback": {"id": "", "device": "pc", "screen": "full", "loss_pct": 0.0, "segments": [{"duration_s": 0.6, "bitrate_kbps": 45.4, "width": 64, "height": 48, "fps": 5.0, "codec": "h264"}], "stalls": []}, "si": 81.58, "ti": 16.73, "file": "pattern-2_lossy.mp4", "freezes": 0, "frozen_s": 0, "sha256": "33febdf18baab019d13726898437ed6bd4dd293d87e5e5be70b3031e55e7e60a", "server_load": 0.13, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('~sample',2,0,0,'2027-01-02T14:34:10.582+00:00',0,1,'pattern-2_lossy','pattern-2','lossy',2,NULL,'{"codec": "h264", "bitrate_kbps": 45.4, "asked_loss_pct": 30.0, "loss_pct": 0.0, "measures": {"psnr": 37.061311140127316, "ssim": 0.9807946666666667, "vmaf": 95.19224000000001}, "playback": {"id": "", "device": "pc", "screen": "full", "loss_pct": 0.0, "segments": [{"duration_s": 0.6, "bitrate_kbps": 45.4, "width": 64, "height": 48, "fps": 5.0, "codec": "h264"}], "stalls": []}, "si": 81.58, "ti": 16.73, "file": "pattern-2_lossy.mp4", "freezes": 0, "frozen_s": 0, "sha256": "33febdf18baab019d13726898437ed6bd4dd293d87e5e5be70b3031e55e7e60a", "server_load": 0.13, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('~recorded',1,0,0,'2027-01-02T14:34:12.393+00:00',0,1,'seen','seen','seen',3,NULL,'{"codec": "h264", "bitrate_kbps": 112.132, "measures": {"psnr": 57.911645, "vmaf": 99.739813, "combined": 49.266403}, "playback": {"id": "run_r1/viewer", "device": "pc", "screen": "64x48", "loss_pct": 0.0, "segments": [{"duration_s": 1.0, "bitrate_kbps": 112.132, "width": 64, "height": 48, "fps": 5.0, "codec": "h264", "vmaf": 100.0}, {"duration_s": 0.979464, "bitrate_kbps": 112.132, "width": 64, "height": 48, "fps": 5.0, "codec": "h264", "vmaf": 100.0}], "stalls": []}, "si": 80.41, "ti": 28.25, "file": "seen.mp4", "freezes": 0, "frozen_s": 0, "sha256": "7a792ead708e91b9b31d4de96c02a7949ac0f0bde9acb8f03693f58f50fbaad4", "server_load": 0.13, "plays": 1, "reference": false, "network": {}}');
COMMIT;
